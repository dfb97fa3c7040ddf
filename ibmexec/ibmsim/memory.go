package ibmsim

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"syscall"
	"testing/iotest"
)

// Transport returns a RoundTripper that reaches the simulator in memory,
// whatever host a request names. It works inside testing/synctest.
func (s *Sim) Transport() http.RoundTripper { return memory{s} }

type memory struct{ sim *Sim }

func (m memory) RoundTrip(req *http.Request) (*http.Response, error) {
	incoming := req.Clone(req.Context())
	incoming.Host = req.URL.Host
	incoming.Header = http.Header{}
	for key, values := range req.Header { // a real server canonicalises keys
		for _, value := range values {
			incoming.Header.Add(key, value)
		}
	}
	if incoming.Body == nil {
		incoming.Body = http.NoBody
	}
	defer func() { _ = incoming.Body.Close() }()
	if err := req.Context().Err(); err != nil {
		return nil, err
	}

	recorder := httptest.NewRecorder()
	aborted := m.serve(recorder, incoming)
	if err := req.Context().Err(); err != nil {
		return nil, err
	}
	if aborted && !recorder.Flushed {
		return nil, syscall.ECONNRESET
	}
	resp := recorder.Result()
	resp.Request = req
	if aborted {
		resp.Body = io.NopCloser(io.MultiReader(recorder.Body, iotest.ErrReader(io.ErrUnexpectedEOF)))
	}
	return resp, nil
}

func (m memory) serve(w http.ResponseWriter, r *http.Request) (aborted bool) {
	defer func() {
		value := recover()
		err, _ := value.(error)
		if aborted = errors.Is(err, http.ErrAbortHandler); value != nil && !aborted {
			panic(value)
		}
	}()
	m.sim.ServeHTTP(w, r)
	return false
}
