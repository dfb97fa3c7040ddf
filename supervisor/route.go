package supervisor

import (
	"time"

	"github.com/sluice-actors/sluice/internal/blame"
	"github.com/sluice-actors/sluice/internal/breaker"
	"github.com/sluice-actors/sluice/internal/permit"
)

const (
	// maxRoutes bounds the routes that a quota remembers. An API has far fewer,
	// unless its ids look like words.
	maxRoutes = 256
	// otherRoutes stands for a transport's routes while all that are remembered are
	// in use. No real one has this name, as each starts with a method.
	otherRoutes = "*"
)

type routeKey struct {
	name      string
	transport bool
}

// route is what a quota knows of one batcher, or of one route of a transport.
type route struct {
	routeKey
	waiting   [stages]int
	inFlight  int
	busySince time.Time // it has had a call in flight all along
	used      time.Time

	accepted     int64 // its latest call that was accepted
	acceptedAt   time.Time
	lastDeadline time.Time // of that call
	succeeded    bool
	answerAt     time.Time
	latency      time.Duration // follows slow answers at once, and quick ones by degrees

	// Faults. A batcher has the breaker, and a transport's route the outage.
	breaker        breaker.Breaker
	probeDepth     int // of the breaker's latest probe
	outage         breaker.Outage
	once, followUp bool  // as in the Target of its latest call
	probes         int   // that untried work has made
	fault          error // the latest, while the circuit is not closed

	// Refusals.
	own               *limiter    // a limit that is not on every route, or nil
	scope             string      // the server's name for it
	calls, firstTries blame.Tally // that were refused
	refusals          blame.Streak
	refusedSince      time.Time     // the first of the refusals
	namedUntil        time.Time     // the end of the wait that the server named
	refusedTrials     int           // in a row, during the host's present wait
	sharedWait        time.Duration // the longest that it was told while another route waited as long
	sparedUntil       time.Time     // the end of the host's named wait in which a trial got through
	refusal           error         // the one that named its wait
}

// route returns the route of a target, which it may have to add.
func (g *gate) route(now time.Time, target permit.Target) *route {
	key := routeKey{target.Route, target.Transport}
	r := g.routes[key]
	if r == nil && len(g.routes) >= maxRoutes && !g.evictRoute(now) && key.transport {
		key.name = otherRoutes
		r = g.routes[key]
	}
	if r == nil {
		r = &route{routeKey: key, breaker: breaker.Breaker{
			Faults: g.cfg.BreakerFaults, Answers: g.cfg.BreakerSuccesses, Cooldown: g.cfg.BreakerCooldown,
		}}
		g.routes[key] = r
	}
	r.used = now
	return r
}

// evictRoute forgets the idle route that is least worth remembering, and reports
// whether there was one. A wait that the server named is never forgotten.
func (g *gate) evictRoute(now time.Time) bool {
	var victim *route
	for _, r := range g.routes {
		if r.inFlight > 0 || r.queued() > 0 || r.namedUntil.After(now) || r.name == otherRoutes {
			continue
		}
		if victim == nil || victim.learned() && !r.learned() || victim.learned() == r.learned() && r.used.Before(victim.used) {
			victim = r
		}
	}
	if victim == nil {
		return false
	}
	if !victim.breaker.Opened().IsZero() {
		g.tripped.Add(-1)
	}
	g.attach(victim, nil)
	delete(g.routes, victim.routeKey)
	return true
}

func (r *route) learned() bool { return r.own != nil || !r.breaker.Opened().IsZero() }

// count adds to the calls that wait at a stage.
func (r *route) count(s stage, calls int) {
	r.waiting[s] += calls
	if r.own != nil {
		r.own.waiting += calls
	}
}

func (r *route) queued() (calls int) {
	for _, n := range r.waiting {
		calls += n
	}
	return calls
}

// member returns the narrowest thing that a failure of t can be put down to.
func (r *route) member(t *permit.Ticket) blame.Member {
	if t.Target.Object != 0 {
		return blame.Member{Route: r.name, Object: t.Target.Object}
	}
	return r.request(t)
}

// request returns the member that stands for t's request, whatever its object.
func (r *route) request(t *permit.Ticket) blame.Member {
	return blame.Member{Route: r.name, Request: t.Request}
}

// observe takes in how long an answer took.
func (r *route) observe(latency time.Duration) {
	const smoothing = 8 // answers
	r.latency = max(latency, r.latency+(latency-r.latency)/smoothing)
}
