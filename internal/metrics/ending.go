package metrics

import (
	"context"
	"errors"

	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/messages"
)

// Ending is how a request ended: the value of the label "outcome".
type Ending string

// Success is the Ending of a request that got a value.
const Success Ending = "success"

var endings = []Ending{Success, "error", "canceled", "overloaded", "circuit_open", "closed", "unknown"}

// EndingOf returns the Ending of a request that failed with err.
func EndingOf(err error) Ending {
	ending := Ending("error")
	guard.Run(func() { // err may hold the user's error, whose Is method may panic
		switch {
		case errors.Is(err, messages.ErrOutcomeUnknown):
			ending = "unknown"
		case errors.Is(err, messages.ErrClosed):
			ending = "closed"
		case errors.Is(err, messages.ErrCircuitOpen):
			ending = "circuit_open"
		case errors.Is(err, messages.ErrOverloaded):
			ending = "overloaded"
		case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
			ending = "canceled"
		}
	}, func(*messages.PanicError) {})
	return ending
}
