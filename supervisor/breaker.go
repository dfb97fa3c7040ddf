package supervisor

import (
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/blame"
	"github.com/sluice-actors/sluice/internal/breaker"
	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/permit"
)

// BreakerState is the state of a quota's circuit breaker. Each batcher or route
// has a circuit. The quota's state is that of the worst, leaving out any whose
// trouble is shown to be its own by an answer on another.
type BreakerState int

// The states of a circuit breaker.
const (
	BreakerClosed   BreakerState = iota // calls flow
	BreakerHalfOpen                     // one call at a time tests the API
	BreakerOpen                         // calls wait for the next probe, or are refused
)

// String returns "closed", "half-open" or "open".
func (s BreakerState) String() string {
	switch s {
	case BreakerOpen:
		return "open"
	case BreakerHalfOpen:
		return "half-open"
	default:
		return "closed"
	}
}

const (
	// sweepDelay is how soon after a fault the waiting calls are reviewed. Each sweep
	// visits them all, so faults share one.
	sweepDelay = 500 * time.Millisecond
	// overtakenAfter this long in the queue, a request may have been overtaken by an
	// outage. After less, a broken object is far more likely.
	overtakenAfter = time.Second
)

func (g *gate) breakerState(now time.Time) BreakerState {
	worst := BreakerClosed
	if g.outage.Wide(now, g.cfg.BreakerFaults) {
		worst = outageState(now, &g.outage)
	}
	for _, r := range g.routes {
		if state := BreakerState(r.breaker.State(now)); state > worst && !g.answeredElsewhere(r, r.breaker.Opened()) {
			worst = state
		}
	}
	return worst
}

func outageState(now time.Time, o *breaker.Outage) BreakerState {
	if now.Before(o.ProbeAt()) {
		return BreakerOpen
	}
	return BreakerHalfOpen
}

func (g *gate) answeredElsewhere(r *route, since time.Time) bool {
	for _, other := range g.routes {
		if other != r && other.answerAt.After(since) {
			return true
		}
	}
	return false
}

// down reports whether the circuit of a transport's route is open.
// One whose requests are lost by a fault, or are only follow-ups, takes the evidence of
// the others too.
func (g *gate) down(now time.Time, r *route) bool {
	return r.outage.Wide(now, g.cfg.BreakerFaults) || (r.once || r.followUp) && g.inOutage(now, r) && g.outage.Wide(now, g.cfg.BreakerFaults)
}

// circuitAllows reports whether its route's faults let a call of the track go.
func (d *round) circuitAllows(k track, depth int) bool {
	g, r := d.gate, k.route
	switch {
	case !r.transport:
		if r.breaker.Opened().IsZero() {
			return true
		}
		// A probe may be waiting for a nested call. A retry makes a poor probe, as it
		// may fail for a reason of its own.
		return d.reached(r.breaker.ProbeAt(k.Retries())) && (r.breaker.Probing() && depth > r.probeDepth || !r.breaker.Probing() && (k.stage == untried || r.waiting[untried] == 0))
	case k.Retries() && r.mute(d.now) && !g.cfg.DisableBreaker:
		return false
	case r.outage.Since(d.now).IsZero():
		return true
	case k.Retries():
		return d.reached(instant.Later(r.outage.RetryAt(d.now), g.outage.RetryAt(d.now)))
	}
	return k.stage != untried || depth > 0 || !g.down(d.now, r) || d.reached(g.probeAt(d.now, r))
}

// mute reports whether many of the route's calls are late, with none accepted meanwhile.
// An outage that makes calls hang shows no other sign until they time out.
func (r *route) mute(now time.Time) bool {
	const many, latencies = 10, 2
	return r.inFlight >= many && r.latency > 0 && now.Sub(instant.Later(r.busySince, r.acceptedAt)) >= max(leastHang, latencies*r.latency)
}

// probeAt returns when a route that is down may next send untried work. Routes that
// are down together take turns, as each probe that fails costs its request a call.
func (g *gate) probeAt(now time.Time, r *route) time.Time {
	var tested time.Time
	if g.inOutage(now, r) {
		tested = g.outage.Tried()
	}
	return r.outage.ProbeAfter(tested, r.once)
}

func (g *gate) circuitBegins(now time.Time, c *claim) {
	r := c.route
	if !r.transport {
		if c.probe = r.breaker.Begin(); c.probe {
			r.probeDepth = c.depth
		}
		return
	}
	// A route that has never worked, while others have, is a poor test of the host, so
	// its first tries put off no other route's retries.
	if g.inOutage(now, r) && (c.ticket.Retry || r.accepted > 0 || g.accepted == 0) {
		g.outage.Begin(now)
	}
	r.outage.Begin(now)
	if c.stage == untried && g.down(now, r) {
		if r.probes++; r.probes%2 == 1 {
			g.promoteNewest(r)
		}
	}
}

// promoteNewest makes the route's newest untried call its next probe. Broken
// objects may stand together at the head of the queue.
func (g *gate) promoteNewest(r *route) {
	var newest *claim
	for c := range g.waiting.All() {
		if c.track == (track{r, untried}) {
			newest = c
		}
	}
	if newest != nil {
		g.lanes.Move(&newest.entry, newest.track, true)
	}
}

// promoteBestRetries puts first, on each route in trouble, the retry that makes the
// best probe: one that has failed least, and is the least likely to be broken. Among
// those it picks all over the queue, as broken objects may stand together.
func (g *gate) promoteBestRetries(now time.Time) {
	rank := func(c *claim) float64 { return float64(c.failures) + spread(c.ticket.Request*uint64(g.calls)) }
	best := map[track]*claim{}
	for c := range g.waiting.All() {
		if c.Retries() && (c.route.outage.Shared(now) || g.limiterOf(c.route).shut()) && (best[c.track] == nil || rank(c) < rank(best[c.track])) {
			best[c.track] = c
		}
	}
	for _, c := range best {
		g.lanes.Move(&c.entry, c.track, true)
	}
}

// inOutage reports whether a route has trouble that may be the whole host's, as
// nothing has been answered since it began. The late answer to a call from before
// it says nothing against that.
func (g *gate) inOutage(now time.Time, r *route) bool {
	since := r.outage.Since(now)
	return !since.IsZero() && (!g.answerAt.After(since) || g.answered.Before(r.outage.Began()))
}

func (c *claim) asCall() breaker.Call {
	return breaker.Call{Stamp: c.call, Request: c.ticket.Request, Retry: c.ticket.Retry, Probe: c.probe}
}

// asFault is asCall for a call whose failure is the latest on the record.
func (c *claim) asFault(record *blame.Record) breaker.Call {
	call := c.asCall()
	call.Distinct = record.Failures == 1 && !c.ticket.Retry
	return call
}

// circuitFaults counts a fault.
func (g *gate) circuitFaults(now time.Time, c *claim, record *blame.Record, err error) {
	if g.cfg.DisableBreaker {
		return
	}
	r, call := c.route, c.asFault(record)
	call.Overtaken = c.call.At.Sub(c.ticket.Since) >= overtakenAfter && !g.answered.Before(c.ticket.Since)
	if r.transport {
		wasDown := g.down(now, r)
		if r.outage.Fault(now, call); g.inOutage(now, r) {
			g.outage.Fault(now, call)
		}
		if !wasDown && g.down(now, r) {
			g.emit(permit.Event{Kind: permit.BreakerOpened, Err: err})
		}
		g.sweepBy(now.Add(sweepDelay))
		return
	}
	wasClosed := r.breaker.Opened().IsZero()
	if !r.breaker.Fault(now, call) {
		return
	}
	if wasClosed {
		g.tripped.Add(1)
	}
	r.fault = attempt.Borrowed{Err: err}
	g.emit(permit.Event{Kind: permit.BreakerOpened, Until: r.breaker.ProbeAt(c.ticket.Retry), Err: err})
	g.sweepBy(now)
}

// circuitHears counts an answer, whatever it says. refused is set if it is a limit's.
func (g *gate) circuitHears(now time.Time, c *claim, refused bool) {
	r, closed := c.route, false
	r.answerAt, g.answerAt, g.answered = now, now, instant.Later(g.answered, c.call.At)
	if r.transport {
		wasDown, hear := g.down(now, r), (*breaker.Outage).Answer
		if refused {
			hear = (*breaker.Outage).Refusal
		}
		hear(&r.outage, c.asCall())
		hostWasDown := g.outage.Wide(now, g.cfg.BreakerFaults)
		if hear(&g.outage, c.asCall()); hostWasDown && g.outage.Since(now).IsZero() {
			g.backAt = now
		}
		closed = wasDown && !g.down(now, r)
	} else if closed = r.breaker.Answer(now, c.asCall()); closed {
		g.tripped.Add(-1)
		r.fault = nil
	}
	if closed {
		g.emit(permit.Event{Kind: permit.BreakerClosed})
	}
}
