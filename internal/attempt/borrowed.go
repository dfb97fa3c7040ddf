package attempt

import (
	"errors"
	"fmt"

	"github.com/sluice-actors/sluice/messages"
)

// Borrowed is the error of the call that paused a quota or opened its circuit,
// as the cause of another request's refusal. That call may have taken effect,
// but the refused request has not been sent.
type Borrowed struct{ Err error }

func (b Borrowed) Error() string { return fmt.Sprint(b.Err) }

// As looks inside.
func (b Borrowed) As(target any) bool { return errors.As(b.Err, target) }

// Is looks inside, for anything but messages.ErrOutcomeUnknown.
func (b Borrowed) Is(target error) bool {
	return target != messages.ErrOutcomeUnknown && errors.Is(b.Err, target)
}

// Own is errors.AsType for the errors of calls that carried the request whose
// answer err is. It does not look inside what is Borrowed.
func Own[E error](err error) (own E, ok bool) {
	switch e := err.(type) { //nolint:errorlint // this is the walk that errors.As would make
	case E:
		return e, true
	case interface{ Unwrap() error }:
		return Own[E](e.Unwrap())
	case interface{ Unwrap() []error }:
		for _, inner := range e.Unwrap() {
			if own, ok = Own[E](inner); ok {
				break
			}
		}
	}
	return own, ok
}
