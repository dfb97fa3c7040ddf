package supervisor

import (
	"context"
	"fmt"

	"github.com/sluice-actors/sluice/messages"
)

var (
	errTooLate     = fmt.Errorf("%w: no permit can come in time: %w", messages.ErrOverloaded, context.DeadlineExceeded)
	errOpenTooLong = fmt.Errorf("%w: no probe can come in time: %w", messages.ErrCircuitOpen, context.DeadlineExceeded)
)

// refusal wraps the upstream error behind a refusal without repeating its text,
// which is about somebody else's request.
type refusal struct{ reason, cause error }

func (r *refusal) Error() string   { return r.reason.Error() }
func (r *refusal) Unwrap() []error { return []error{r.reason, r.cause} }

func (g *gate) refusal(reason error) error {
	if g.cause == nil {
		return reason
	}
	return &refusal{reason, g.cause}
}
