package ibmsim

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
)

// answer is a response that has not been written yet.
type answer struct {
	status int
	// encode renders the JSON body, given the request id. Nil means no body.
	encode func(trace string) ([]byte, error)
	// gateway marks an HTML page from a proxy, which has none of the API's headers.
	gateway bool
	etag    string
}

func reply[T any](status int, body T) answer {
	return answer{status: status, encode: func(string) ([]byte, error) { return json.Marshal(body) }}
}

// problem is an error in the VPC API's format.
func problem(status int, code, message string) answer {
	type entry struct {
		Code    string `json:"code"`
		Message string `json:"message"`
	}
	return answer{status: status, encode: func(trace string) ([]byte, error) {
		return json.Marshal(struct {
			Errors []entry `json:"errors"`
			Trace  string  `json:"trace"`
		}{[]entry{{code, message}}, trace})
	}}
}

func gatewayPage(status int) answer { return answer{status: status, gateway: true} }

func invalid(code, message string) answer { return problem(http.StatusBadRequest, code, message) }

func notFound(code, what string) answer {
	return problem(http.StatusNotFound, code, what+" not found")
}

func (a answer) write(w http.ResponseWriter, r *http.Request) {
	_, _ = w.Write(a.writeHeader(w, r)) // a client that left needs no answer
}

// writeHeader sends the status and headers, and returns the body to follow.
func (a answer) writeHeader(w http.ResponseWriter, r *http.Request) []byte {
	if a.gateway {
		w.Header().Set("Content-Type", "text/html")
		w.WriteHeader(a.status)
		return fmt.Appendf(nil, "<html><body><h1>%d %s</h1></body></html>", a.status, http.StatusText(a.status))
	}
	trace := cmp.Or(r.Header.Get("X-Request-Id"), rand.Text())
	w.Header().Set("X-Request-Id", trace)
	if a.etag != "" {
		w.Header().Set("ETag", a.etag)
	}
	if a.encode == nil {
		w.WriteHeader(a.status)
		return nil
	}
	body, err := a.encode(trace)
	if err != nil {
		w.WriteHeader(http.StatusInternalServerError)
		return nil
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(a.status)
	return body
}

// reference is IBM's way to point at another resource.
type reference struct {
	ID   string `json:"id,omitempty"`
	Name string `json:"name,omitempty"`
	CRN  string `json:"crn,omitempty"`
	Href string `json:"href,omitempty"`
}
