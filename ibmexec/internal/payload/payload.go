// Package payload reads the JSON of IBM Cloud's requests and responses.
package payload

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"

	"github.com/sluice-actors/sluice/internal/wire"
)

var (
	errRedirect = errors.New("the response is a redirect")
	errNoList   = errors.New("the response has no list of instances")
	errNoStart  = errors.New("the link to the next page has no token")
)

// Decode reads the body of a successful reply.
func Decode[T any](r *wire.Reply) (value T, err error) {
	if IsRedirect(r) {
		return value, errRedirect
	}
	return wire.DecodeBody[T](r.Head.Header, r.Body)
}

// IsRedirect reports whether a reply that is no failure is no success either.
func IsRedirect(r *wire.Reply) bool { return r.Head.StatusCode >= http.StatusMultipleChoices }

// Strictly fails on a field that T does not have, and on trailing data.
func Strictly[T any](data []byte) (value T, ok bool) {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	ok = json.Valid(data) && decoder.Decode(&value) == nil
	return value, ok
}

// ID returns the id of a resource, or "" if it has none or is not JSON.
func ID(resource []byte) string {
	var fields struct {
		ID string `json:"id"`
	}
	_ = json.Unmarshal(resource, &fields) // an error leaves the id empty
	return fields.ID
}

// Problem is the first error in a response.
type Problem struct {
	Code    string `json:"code"`
	Message string `json:"message"`
	Trace   string `json:"trace"`
}

// ProblemOf returns an empty Problem for what does not decode, such as a gateway's
// HTML page.
func ProblemOf(r *wire.Reply) Problem {
	body, _ := wire.DecodeBody[struct {
		Errors  []Problem `json:"errors"`
		Message string    `json:"message"`
		Trace   string    `json:"trace"`
	}](r.Head.Header, r.Body)
	first := append(body.Errors, Problem{Message: body.Message})[0]
	first.Trace = body.Trace
	return first
}

// Page is one page of the list of instances.
type Page struct {
	Instances []json.RawMessage
	Total     int
	// Next is the token of the next page, or "". Only the token is taken from the
	// link, which might name another host.
	Next string
}

// DecodePage returns the instances even if the link to the next page is bad.
func DecodePage(r *wire.Reply) (Page, error) {
	body, err := Decode[struct {
		Instances []json.RawMessage `json:"instances"`
		Total     int               `json:"total_count"`
		Next      *struct {
			Href string `json:"href"`
		} `json:"next"`
	}](r)
	switch {
	case err != nil:
		return Page{}, err
	case body.Instances == nil:
		return Page{}, errNoList
	}
	page := Page{Instances: body.Instances, Total: body.Total}
	if body.Next == nil {
		return page, nil
	}
	if link, err := url.Parse(body.Next.Href); err == nil {
		page.Next = link.Query().Get("start")
	}
	if page.Next == "" {
		return page, errNoStart
	}
	return page, nil
}
