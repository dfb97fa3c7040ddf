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
