package messages

import (
	"errors"
	"fmt"
	"regexp"
)

// Refusals. Match them with [errors.Is].
var (
	// ErrClosed means that the system or batcher was closed before the request
	// was answered.
	ErrClosed = errors.New("sluice: closed")
	// ErrOverloaded means that the queue is full, or that no permit can come
	// before the request's deadline. In the second case the error also matches
	// context.DeadlineExceeded.
	ErrOverloaded = errors.New("sluice: overloaded")
	// ErrCircuitOpen means that the API keeps failing and is being left alone.
	ErrCircuitOpen = errors.New("sluice: circuit open")
	// ErrOutcomeUnknown means that the request was sent and may have taken
	// effect. Repeating it could do the work twice.
	ErrOutcomeUnknown = errors.New("sluice: outcome unknown")
	// ErrResultCount means that a Batch handler returned more or fewer results
	// than it was given items, so that none could be matched to its caller.
	// The error matches ErrOutcomeUnknown too.
	ErrResultCount = errors.New("sluice: the handler did not return one result for each item")
	// ErrRestartLimit means that the request's bucket crashed too often and
	// was stopped. The next request for its key gets a new bucket.
	ErrRestartLimit = errors.New("sluice: the bucket crashed too often")
)

// RetryError reports that the supervisor gave up on a request.
type RetryError struct {
	// Attempts is the number of calls that carried the request. It is 0 if
	// the API throttled others for so long that its turn never came.
	Attempts int
	// Err is the last upstream error.
	Err error
}

// Error names the last upstream error. It leaves the count to the field,
// because some callers search error text for status codes.
func (e *RetryError) Error() string { return fmt.Sprintf("sluice: gave up: %v", e.Err) }

// Unwrap returns the last upstream error.
func (e *RetryError) Unwrap() error { return e.Err }

// PanicError reports that a function given to Sluice panicked or called
// runtime.Goexit.
type PanicError struct {
	// Value is what was passed to panic, or nil after runtime.Goexit.
	Value any
	// Stack is the stack of the goroutine at that moment.
	Stack []byte
}

var statusLike = regexp.MustCompile(`\d*[45]\d\d+`)

// Error returns the value and the stack. Numbers in the stack that could be
// mistaken for an HTTP status are masked; the Stack field has them whole.
func (e *PanicError) Error() string {
	stack := statusLike.ReplaceAll(e.Stack, []byte("#"))
	if e.Value == nil {
		return fmt.Sprintf("sluice: runtime.Goexit was called\n\n%s", stack)
	}
	return fmt.Sprintf("sluice: panic: %v\n\n%s", e.Value, stack)
}

// Unwrap returns Value if it is an error.
func (e *PanicError) Unwrap() error {
	err, _ := e.Value.(error)
	return err
}
