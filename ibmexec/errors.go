package ibmexec

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/http"
	"os"
	"strings"

	"github.com/sluice-actors/sluice/messages"
)

// Error is a call to IBM Cloud that failed. Find it with [errors.As].
//
// Its text is safe for callers that search it: a 404 says "not found", and the
// words that Sluice adds hold no id, address or number. Those are fields.
type Error struct {
	// StatusCode is the HTTP status, or 0 if no response came.
	StatusCode int
	// Code and Message are those of the first error in IBM's response.
	Code, Message string
	// RequestID is what IBM's support asks for.
	RequestID string
	// IAM is set if it was the request for a token that failed, in which case
	// the call itself was not sent.
	IAM bool

	reply *reply // nil if no response came
	cause error  // of a failure to connect, read or decode
}

func newError(r *reply, cause error) *Error {
	type problem struct {
		Code    string `json:"code"`
		Message string `json:"message"`
	}
	// What does not decode, such as a gateway's HTML page, leaves these empty.
	body, _ := decodeBody[struct {
		Errors  []problem `json:"errors"`
		Message string    `json:"message"`
		Trace   string    `json:"trace"`
	}](r.head.Header, r.body)
	first := append(body.Errors, problem{Message: body.Message})[0]
	return &Error{
		StatusCode: r.head.StatusCode, Code: first.Code, Message: first.Message,
		RequestID: cmp.Or(r.head.Header.Get(requestIDHeader), body.Trace), reply: r, cause: cause,
	}
}

// Error names the status in words, and gives IBM's message.
func (e *Error) Error() string {
	switch {
	case e.IAM && e.StatusCode == http.StatusTooManyRequests:
		return "ibmexec: IAM is throttling requests for a token"
	case e.credentialsRefused():
		return "ibmexec: IAM refused the credentials" // its own words might quote them
	case e.IAM:
		return "ibmexec: no token could be got from IAM"
	case e.StatusCode == 0:
		return "ibmexec: no response: " + describe(e.cause)
	case e.StatusCode < http.StatusMultipleChoices:
		return "ibmexec: the response is cut short or is not the JSON expected"
	}
	text := "ibmexec: " + strings.ToLower(cmp.Or(http.StatusText(e.StatusCode), "unexpected status"))
	if e.Message != "" {
		text += ": " + e.Message
	}
	return text
}

func (e *Error) credentialsRefused() bool {
	return e.IAM && e.StatusCode >= http.StatusBadRequest && e.StatusCode < http.StatusInternalServerError &&
		e.StatusCode != http.StatusTooManyRequests
}

// Unwrap returns the cause of a failure to connect, read or decode.
func (e *Error) Unwrap() error { return e.cause }

// describe words a network error without the addresses that its text has.
func describe(err error) string {
	if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded) {
		return "timeout"
	}
	if _, ok := errors.AsType[*net.DNSError](err); ok {
		return "the host's name did not resolve"
	}
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	if err != nil && !strings.ContainsAny(err.Error(), "0123456789/") {
		return err.Error()
	}
	if untrusted(err) {
		return "the server's certificate is not trusted"
	}
	return "the connection failed"
}

// IsNotFound reports whether err is a 404 from the API. It is false if the
// outcome of a write is unknown, whatever was seen afterwards.
func IsNotFound(err error) bool { return statusOf(err) == http.StatusNotFound }

// IsConflict reports whether err is a 409 or a 412 from the API. It suits
// flow.OnConflict.
func IsConflict(err error) bool {
	status := statusOf(err)
	return status == http.StatusConflict || status == http.StatusPreconditionFailed
}

// statusOf returns the status with which the API refused a call, or 0.
func statusOf(err error) int {
	if e, ok := errors.AsType[*Error](err); ok && !e.IAM && !errors.Is(err, messages.ErrOutcomeUnknown) {
		return e.StatusCode
	}
	return 0
}
