package ibmexec

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/http"
	"os"
	"strings"

	"github.com/sluice-actors/sluice/ibmexec/internal/identity"
	"github.com/sluice-actors/sluice/ibmexec/internal/payload"
	"github.com/sluice-actors/sluice/internal/wire"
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

	cause   error // of a failure to connect, read or decode
	invalid bool  // the cause lies with the request or the client's settings
}

// newError returns the error for a reply that is a refusal, or cannot be used.
func newError(r *wire.Reply, cause error) *Error {
	problem := payload.ProblemOf(r)
	return &Error{
		StatusCode: r.Head.StatusCode, Code: problem.Code, Message: problem.Message,
		RequestID: cmp.Or(r.Head.Header.Get(requestIDHeader), problem.Trace), cause: cause,
	}
}

func describeFailure(f *wire.Failure) error {
	if f.Reply == nil {
		return &Error{cause: f.Cause, invalid: f.Invalid}
	}
	return newError(f.Reply, f.Cause)
}

func describeIAM(f *identity.Failure) error {
	return &Error{IAM: true, StatusCode: f.StatusCode, Code: f.Code, cause: f.Err}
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
	case e.invalid:
		return "ibmexec: " + e.cause.Error()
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
