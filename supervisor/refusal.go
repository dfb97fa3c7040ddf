package supervisor

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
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

func refuse(reason, cause error) error {
	if cause == nil {
		return reason
	}
	return &refusal{reason, cause}
}

// reachable returns an error if no permit for the route can come before the
// deadline. A transport's call can outrun all but a wait that the server named.
func (g *gate) reachable(now time.Time, r *route, deadline time.Time) error {
	tooLate := func(earliest time.Time) bool { return earliest.After(now) && !earliest.Before(deadline) }
	switch {
	case deadline.IsZero():
	case tooLate(r.breaker.ProbeAt(false)):
		return refuse(errOpenTooLong, r.fault)
	case tooLate(g.namedUntil(now, r)):
		return refuse(fmt.Errorf("%w: %s", errTooLate, namedWait(g.namedUntil(now, r).Sub(now))), g.causeOfPause(r))
	case !r.transport && tooLate(instant.Later(g.host.pausedUntil, g.host.pacer.notBefore())):
		return refuse(errTooLate, g.causeOfPause(r))
	}
	return nil
}

// namedWait words a wait in whole seconds, so that it has no number that could be
// mistaken for an HTTP status.
func namedWait(left time.Duration) string {
	return fmt.Sprintf("a rate limit has asked for a wait of %v more", max(time.Second, left.Round(time.Second)))
}

// causeOfPause returns the refusal that holds the route back, or nil.
func (g *gate) causeOfPause(r *route) error {
	return cmp.Or(r.refusal, g.limiterOf(r).cause, g.host.cause)
}
