package wire

import (
	"context"
	"time"
)

// patience is how long the caller of a request is willing to wait for a response.
type patience struct {
	deadline time.Time       // zero unless Rules.Patient is set and the caller has one
	gone     <-chan struct{} // closed when the caller's context ends
}

// takePatience gives r that of the caller with this context.
func (r *Request) takePatience(ctx context.Context) {
	if r.client.cfg.Rules.Patient {
		r.patience.deadline, _ = ctx.Deadline()
		r.patience.gone = ctx.Done()
	}
}

// awaitsCaller reports whether a try should wait for as long as its caller does. To
// cut a try short is of use only if another can follow, and not if that has been
// done once already: the server is then more likely slow than lost.
func (r *Request) awaitsCaller() bool {
	return !r.patience.deadline.IsZero() && (!r.Idempotent || r.timedOut.Load())
}

// keepAlive restarts the timeout of t until its caller has gone, or stop is called.
func (t *try) keepAlive() (stop func()) {
	stopped, call, gone := make(chan struct{}), t.call, t.req.patience.gone
	interval := t.req.client.cfg.AttemptTimeout / 2
	// Most calls end before the timer does, and then cost no goroutine.
	timer := time.AfterFunc(interval, func() {
		for ticks := time.Tick(interval); ; {
			call.Moved()
			select {
			case <-ticks:
			case <-gone:
				return
			case <-stopped:
				return
			}
		}
	})
	return func() {
		timer.Stop()
		close(stopped)
	}
}
