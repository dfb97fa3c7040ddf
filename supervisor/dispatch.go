package supervisor

import (
	"cmp"
	"time"

	"github.com/sluice-actors/sluice/internal/limit"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

// timerSlack is how much of a timer's lateness is made up for. Without it no
// rate above that of the timers could be kept.
const timerSlack = 10 * time.Millisecond

// dispatch grants every permit that is due, and sets the timer for the next.
// The Holder of asker is not told, as it is the caller. It needs g.mu.
func (g *gate) dispatch(now time.Time, asker *permit.Ticket) {
	if !g.sweepAt.IsZero() && !now.Before(g.sweepAt) {
		g.sweep(now)
	}
	next := g.grantDue(now, asker)
	if g.lanes.Len() == 0 {
		g.setTimer(now, time.Time{})
	} else {
		g.setTimer(now, sooner(next, g.sweepAt))
	}
}

// grantDue returns when to go on, or zero if that takes the end of a call.
func (g *gate) grantDue(now time.Time, asker *permit.Ticket) (next time.Time) {
	wasPaced := g.paced
	g.paced = false
	tenantReady := func(tenant string) time.Time { return g.pacer.tenantReadyAt(now, tenant) }
	for g.lanes.Len() > 0 && g.inFlight < g.cfg.MaxInFlight && !g.breaker.probing {
		resume := later(g.pausedUntil, g.breaker.probeAt)
		if resume.After(now) {
			return resume
		}
		tenant, ok, retry := g.lanes.Next(now, tenantReady)
		if !ok {
			return retry
		}
		load := limit.Load{InFlight: g.inFlight, Waiting: g.lanes.Len()}
		due := g.pacer.readyAt(now, load)
		if due.After(now) {
			g.paced = true
			return due
		}
		at := now
		if wasPaced {
			at = later(later(due, resume), now.Add(-timerSlack))
		}

		t := g.lanes.Serve()
		t.Held, t.Probe, t.Stamp = true, g.breaker.begin(), g.pacer.take(at, tenant, load)
		g.inFlight++
		if t != asker {
			t.Holder.Granted()
		}
	}
	return time.Time{}
}

func (g *gate) setTimer(now, at time.Time) {
	if at.Equal(g.wakeAt) {
		return
	}
	g.wakeAt = at
	switch {
	case at.IsZero():
		g.timer.Stop()
	case g.timer == nil:
		g.timer = time.AfterFunc(at.Sub(now), g.onTimer)
	default:
		g.timer.Reset(at.Sub(now))
	}
}

func (g *gate) onTimer() {
	g.mu.Lock()
	defer g.unlock()
	g.timer.Stop() // in case it was set again while this run waited for the lock
	g.wakeAt = time.Time{}
	g.dispatch(time.Now(), nil)
}

// stall starts the clock of ThrottleTimeout, unless it is running.
func (g *gate) stall(now time.Time) {
	if g.stalledSince.IsZero() {
		g.stalledSince, g.sweepAt = now, now.Add(g.cfg.ThrottleTimeout)
	}
}

// patienceEnd returns when t has waited out ThrottleTimeout, or zero if the
// quota is not stalled.
func (g *gate) patienceEnd(t *permit.Ticket) time.Time {
	if g.stalledSince.IsZero() {
		return time.Time{}
	}
	return later(g.stalledSince, t.Since).Add(g.cfg.ThrottleTimeout)
}

// hopeless returns why t should not wait any longer, or nil.
func (g *gate) hopeless(t *permit.Ticket, now time.Time) error {
	if g.breaker.confirmed && g.breaker.state(now) == BreakerOpen {
		return g.refusal(messages.ErrCircuitOpen)
	}
	if end := g.patienceEnd(t); !end.IsZero() && !now.Before(end) {
		return &messages.RetryError{Err: cmp.Or(g.cause, messages.ErrOverloaded)}
	}
	return nil
}

// sweep refuses the tickets that are hopeless.
func (g *gate) sweep(now time.Time) {
	g.sweepAt = time.Time{}
	for _, t := range g.lanes.Tickets() {
		if err := g.hopeless(t, now); err != nil {
			g.lanes.Remove(t)
			t.Holder.Refused(err)
		} else {
			g.sweepAt = sooner(g.sweepAt, g.patienceEnd(t))
		}
	}
	if !g.sweepAt.IsZero() { // each sweep visits every ticket
		g.sweepAt = later(g.sweepAt, now.Add(min(time.Second, g.cfg.ThrottleTimeout/10)))
	}
}
