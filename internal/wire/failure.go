package wire

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/hint"
	"github.com/sluice-actors/sluice/messages"
)

// Failure is a call that did not end in a whole, successful response.
type Failure struct {
	Request *Request
	// Reply is nil if no response came.
	Reply *Reply
	// Cause is why there is no response, or why its body is cut short.
	Cause error
	// Invalid says that the fault lies with the request or the client's settings,
	// as with a malformed header or an untrusted certificate. Cause names it.
	Invalid bool

	verdict   hint.Verdict
	described error
}

// Fail returns the failure of r for a reply that Send took for a success, but that
// is of no use for the given cause.
func (r *Request) Fail(reply *Reply, cause error) *Failure {
	return r.failure(&Failure{Reply: reply, Cause: cause})
}

func (r *Request) failure(f *Failure) *Failure {
	f.Request, f.described = r, f.Cause
	if describe := r.client.cfg.Rules.Describe; describe != nil {
		f.described = describe(f)
	}
	return f
}

// Status returns the status of the response, or 0 if none came.
func (f *Failure) Status() int {
	if f.Reply == nil {
		return 0
	}
	return f.Reply.Head.StatusCode
}

// Error gives a status in words, since some callers search errors for numbers.
func (f *Failure) Error() string {
	if f.described != nil {
		return f.described.Error()
	}
	if f.verdict.Kind == hint.Throttle {
		return f.limitText()
	}
	return "the server answered: " + strings.ToLower(cmp.Or(http.StatusText(f.Status()), "unexpected status"))
}

// limitText describes a throttle, whose status may suggest something else.
func (f *Failure) limitText() string {
	const text = "the server is limiting the rate of requests"
	if f.verdict.Wait < time.Second {
		return text
	}
	return text + ", and asked for a wait of " + f.verdict.Wait.Round(time.Second).String()
}

// Unwrap returns what Rules.Describe made of f, or else its Cause.
func (f *Failure) Unwrap() error { return f.described }

// ErrorType returns the error.type of a span: one of few values, and no text of
// the server's.
func (f *Failure) ErrorType() string {
	switch {
	case f.Invalid:
		return "invalid_request"
	case isTimeout(f.Cause):
		return "timeout"
	case f.Cause != nil:
		return "connection"
	}
	return strconv.Itoa(f.Status())
}

func isTimeout(err error) bool {
	timeout, ok := attempt.Own[net.Error](err)
	return ok && timeout.Timeout() || errors.Is(err, context.DeadlineExceeded)
}

// Fault marks f for another try, as the kind of failure that it is.
func (f *Failure) Fault() *messages.Failure {
	mark := &messages.Failure{Kind: messages.KindTransient, After: f.verdict.Wait, Err: f}
	switch f.verdict.Kind {
	case hint.Throttle:
		mark.Kind = messages.KindThrottled
	case hint.Lock:
		mark.Kind, mark.After = messages.KindBusy, 0
	case hint.Answer, hint.Fault:
	}
	return mark
}

// Bare returns err if it is a Failure that Send has not marked, and otherwise nil.
func Bare(err error) *Failure {
	f, _ := err.(*Failure) //nolint:errorlint // one that is wrapped has been dealt with
	return f
}

// Ambiguous returns the failure in an error from Send after which the call may
// or may not have taken effect, and otherwise nil.
func Ambiguous(err error) *Failure {
	if f := Bare(err); f != nil && f.verdict.InDoubt {
		return f
	}
	return nil
}

// Refused returns the failure in an error from Send by which the API turned the
// call down for good, and otherwise nil.
func Refused(err error) *Failure {
	if f := Bare(err); f != nil && !f.verdict.InDoubt {
		return f
	}
	return nil
}

// Repeatable marks an error from Send for a request that is safe to repeat.
func Repeatable(err error) error {
	switch f := Ambiguous(err); {
	case f == nil || errors.Is(f.Cause, ErrTooLarge):
		return err
	case f.verdict.Final:
		return &attempt.Report{Err: f.Fault(), Final: true}
	default:
		return f.Fault()
	}
}

// Unrepeatable is the end of a write that met an ambiguous failure.
func Unrepeatable(f *Failure) error {
	mark := f.Fault()
	mark.Err = Unknown(f)
	return &attempt.Report{Err: mark, Final: true}
}

// Unknown returns an error that matches both cause and messages.ErrOutcomeUnknown.
func Unknown(cause error) error { return fmt.Errorf("%w: %w", messages.ErrOutcomeUnknown, cause) }
