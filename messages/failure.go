package messages

import (
	"errors"
	"slices"
	"time"
)

// Kind says what a supervisor should do about a failure.
type Kind int

// The kinds of failure. Each but the first has a wrapper of the same name.
const (
	KindPermanent Kind = iota
	KindThrottled
	KindTransient
	KindBusy
	KindBadItem
)

// Failure is an error marked with its kind. Its text is that of Err.
type Failure struct {
	Kind Kind
	// After is how long the server asked to be left alone, or 0.
	After time.Duration
	Err   error
}

// Error returns the text of the marked error.
func (f *Failure) Error() string {
	if f.Err == nil {
		return "sluice: the handler failed without naming a cause"
	}
	return f.Err.Error()
}

// Unwrap returns the marked error.
func (f *Failure) Unwrap() error { return f.Err }

// Throttled marks a refusal by a rate limit. The whole quota pauses for after,
// or backs off if after is not positive, and slows down; then the request is
// sent again. A nil err still counts as a failure, as with every wrapper.
func Throttled(err error, after time.Duration) error {
	return &Failure{Kind: KindThrottled, After: max(after, 0), Err: err}
}

// Transient marks a fault after which the request is safe to repeat. It is
// retried with backoff, within the quota's retry budget, and counts toward the
// circuit breaker.
func Transient(err error) error { return &Failure{Kind: KindTransient, Err: err} }

// Busy marks a refusal because the resource is locked. That resource alone
// waits; the rate and the circuit breaker are untouched.
func Busy(err error) error { return &Failure{Kind: KindBusy, Err: err} }

// BadItem marks a batch that some item spoils. The batch is halved until that
// item is alone, and only its caller gets the error.
func BadItem(err error) error { return &Failure{Kind: KindBadItem, Err: err} }

// Classify returns the outermost mark on err. An error without one is
// permanent, and so is a [RetryError], whose retries are already spent.
//
// So is one that says [ErrOutcomeUnknown], whatever its earlier attempts met. Only
// a mark that is put around such an error declares it safe to repeat.
func Classify(err error) Failure {
	if mark, ok := errors.AsType[marked](err); ok && !unknownOutsideMarks(err) {
		if f, ok := mark.(*Failure); ok {
			return *f
		}
	}
	return Failure{Kind: KindPermanent, Err: err}
}

// unknownOutsideMarks is errors.Is(err, ErrOutcomeUnknown) without looking inside
// any Failure.
func unknownOutsideMarks(err error) bool {
	if e, ok := err.(interface{ Is(error) bool }); ok && e.Is(ErrOutcomeUnknown) {
		return true
	}
	switch e := err.(type) { //nolint:errorlint // this is the walk that errors.Is would make
	case *Failure:
		return false
	case interface{ Unwrap() error }:
		return unknownOutsideMarks(e.Unwrap())
	case interface{ Unwrap() []error }:
		return slices.ContainsFunc(e.Unwrap(), unknownOutsideMarks)
	}
	return errors.Is(err, ErrOutcomeUnknown)
}

// marked is an error at which Classify stops looking.
type marked interface {
	error
	mark()
}

func (*Failure) mark()    {}
func (*RetryError) mark() {}
