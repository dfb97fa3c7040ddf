package supervisor

import (
	"slices"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/limit"
)

// A trial is a transport's call outside the host's pace or pause, which finds out
// whether the host's limit is on its route.
//
// Once several routes have been refused, the limit is likely to be the host's, and a
// wait that the server names holds all. But they may each be refused on their own. So
// trials go on while that wait is in doubt, on each route that has not shown that it
// shares such waits.

const (
	// hintRounding is how far apart two hints for the same instant can be.
	hintRounding = time.Second
	// After trialRefusals in a row within one wait, only a route's overdue calls go.
	trialRefusals = 2
	// enoughPasses trials that get through with longWait still to go show that the wait is
	// not the host's. In a shorter one, a token bucket may just have refilled.
	enoughPasses, longWait = 5, 10 * time.Second
	// sparedFor is how long after a wait that did not hold a route the next is taken not to.
	sparedFor = time.Minute
	// doubtDelay is how soon after a named wait the waiting calls are reviewed, for any
	// that cannot outlast it. The refusals of one episode share that sweep.
	doubtDelay = 50 * time.Millisecond
)

// mayTry reports whether a call of the track may go as a trial. own is 1 for a call
// that is counted as a trial already.
func (g *gate) mayTry(now time.Time, k track, own int) bool {
	r, others := k.route, g.host.trials-own
	if !r.transport {
		return false // the user has said that the batchers share the limit
	}
	if g.doubtedUntil.After(now) && !g.sharesWait(now, r) {
		if others == 0 && r.refusedTrials < trialRefusals {
			return true
		}
		if k.stage == overdue && (r.inFlight == own || r.sparedUntil.After(now) || r.silentSince(r.hungBy(now))) {
			return true
		}
	}
	paused := g.host.pausedUntil.After(now)
	return others < g.host.scope.Trials(r.name, paused) && (paused || g.host.belief().Kind != limit.None)
}

// sharesWait reports whether the host's named wait is known to hold the route.
func (g *gate) sharesWait(now time.Time, r *route) bool {
	shown := g.host.namedUntil.Sub(now) <= 2*r.sharedWait
	return !r.transport || g.host.scope.Shared() || shown && g.host.scope.Trials(r.name, true) == 0
}

// namedUntil returns the end of the waits that the server named and that are
// certain to hold the route.
func (g *gate) namedUntil(now time.Time, r *route) time.Time {
	until := r.namedUntil
	if r.own != nil {
		until = instant.Later(until, r.own.namedUntil)
	}
	if g.host.namedUntil.After(now) && g.sharesWait(now, r) {
		until = instant.Later(until, g.host.namedUntil)
	}
	return until
}

// weighWait takes in that the server has told a transport's route to wait until then,
// before the host's limiter hears of it.
func (g *gate) weighWait(now time.Time, r *route, until time.Time) {
	named := g.host.namedUntil
	shared := named.After(now) && !r.namedUntil.After(now) && named.Sub(until) < hintRounding
	if shared {
		r.sharedWait = max(r.sharedWait, until.Sub(now))
	}
	if !named.After(now) && !r.waitedInVain(now) {
		g.earlyPasses = 0
	}
	if r.waitedInVain(now) || !g.everToldAnother(r) {
		g.doubtedUntil = instant.Later(g.doubtedUntil, until)
	} else if shared && g.earlyPasses == 0 {
		g.doubtedUntil = time.Time{}
	}
	if r.sparedUntil = (time.Time{}); until.After(named) {
		for _, other := range g.routes {
			other.refusedTrials = 0
		}
	}
	g.sweepBy(now.Add(doubtDelay))
}

// waitedInVain reports whether the route has sat out a named wait, and has had no call
// accepted since.
func (r *route) waitedInVain(now time.Time) bool {
	return r.namedUntil.After(r.acceptedAt) && !r.namedUntil.After(now)
}

// spared reports whether the route has lately got through during another's wait.
func (r *route) spared(now time.Time) bool {
	return r.sparedUntil.After(now) && !r.namedUntil.After(now)
}

func (g *gate) everToldAnother(r *route) bool {
	for _, other := range g.routes {
		if other != r && other.own == nil && !other.namedUntil.IsZero() {
			return true
		}
	}
	return false
}

// doubtIfTooLong puts the host's named wait in doubt if c cannot outlast it, as only a
// trial can then save its request.
func (g *gate) doubtIfTooLong(now time.Time, c *claim) {
	named, deadline := g.host.namedUntil, c.ticket.Deadline
	tooLong := named.Sub(now) > g.cfg.ThrottleTimeout || !deadline.IsZero() && named.After(deadline.Add(-c.route.lead()))
	if tooLong && !g.namedUntil(now, c.route).After(now) {
		g.doubtedUntil = instant.Later(g.doubtedUntil, named)
	}
}

// trialFailed takes in that a trial on the route was refused, or met a fault. A fault is
// no proof against a limit, but overdue calls have nothing to gain by waiting.
func (g *gate) trialFailed(r *route, refused bool) {
	if refused {
		r.refusedTrials++
	} else {
		r.sparedUntil = instant.Later(r.sparedUntil, g.host.namedUntil)
	}
}

// trialPassed takes in that a trial on the route was accepted.
func (g *gate) trialPassed(now time.Time, c *claim) {
	named := g.host.namedUntil
	left := named.Sub(now)
	switch c.route.refusedTrials = 0; {
	case left > hintRounding:
		g.earlyPasses++
		g.doubtedUntil, c.route.sparedUntil = instant.Later(g.doubtedUntil, named), named.Add(sparedFor)
	case named.After(c.call.At):
		c.route.sparedUntil = instant.Later(c.route.sparedUntil, named)
	}
	if left >= longWait && g.earlyPasses >= enoughPasses {
		g.split(now, g.host, g.toldToWait(now))
	} else {
		g.splitOnVerdict(now, g.host)
	}
}

// toldToWait returns the sorted names of the routes that hold the host with a wait.
func (g *gate) toldToWait(now time.Time) (routes []string) {
	for _, r := range g.routes {
		if r.transport && r.own == nil && r.namedUntil.Sub(now) > hintRounding {
			routes = append(routes, r.name)
		}
	}
	slices.Sort(routes)
	return routes
}
