package supervisor

import (
	"slices"
	"strings"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/limit"
	"github.com/sluice-actors/sluice/internal/permit"
)

// The host's limiter hears of a refusal until the route is known to have a limit
// of its own. That is known from the server's word, or from blame.Scope. The name
// of a limiter says which.
const (
	namedPrefix    = "scope:" // and the server's name for it
	inferredPrefix = "route:" // and the first of the routes that it was found on
)

// scopeMemory is how long refusals that have taught a pacer nothing still count as
// evidence of their scope.
const scopeMemory = 10 * time.Second

// noteRefusal adds the refusal of c's call to the evidence on l's scope.
func (g *gate) noteRefusal(now time.Time, c *claim, l *limiter) {
	if last := l.scope.LastRefusal(); !last.IsZero() && now.Sub(instant.Later(last, l.pausedUntil)) > scopeMemory && l.belief().Kind == limit.None {
		l.scope.Reset()
	}
	l.scope.Refused(now, c.call.At, c.route.name)
}

// splitOnVerdict acts on the evidence on l's scope, if it is enough.
func (g *gate) splitOnVerdict(now time.Time, l *limiter) {
	if strings.HasPrefix(l.name, namedPrefix) {
		return
	}
	if routes := l.scope.Verdict(now, l.belief().Pace); len(routes) > 0 && g.routes[routeKey{routes[0], true}] != nil {
		g.bequeath(now, l, routes[0])
		g.split(now, l, routes)
	}
}

// bequeath gives a route that is about to leave the host's limiter a limiter of its own
// with what the host's has learned, so that the limit is not searched for twice.
func (g *gate) bequeath(now time.Time, l *limiter, route string) {
	name := inferredPrefix + route
	from, alone := l.pacer.(*schedule)
	if r := g.routes[routeKey{route, true}]; l != g.host || !alone || g.limiters[name] != nil || r.own != nil || r.spared(now) {
		return
	}
	g.limiters[name] = g.newLimiter(name)
	if heir, ok := g.limiters[name].pacer.(*schedule); ok {
		from.Bequeath(heir.Schedule)
	}
}

// chanceElsewhere returns how likely a refusal is on the routes that have got through
// since r began to be refused. A limit that has often refused those too may refuse every
// other call, and so for a while only one of two routes that both work.
func (g *gate) chanceElsewhere(r *route) (chance float64) {
	for _, other := range g.routes {
		if other == r || other.own != r.own || other.acceptedAt.Before(r.refusedSince) {
			continue
		}
		if chance = max(chance, other.calls.Share()); r.accepted > 0 && g.limiterOf(r).scope.Refusals(other.name) > shortRun {
			chance = max(chance, mostRequests)
		}
	}
	return chance
}

// refusedAlone reports whether a route that has just been refused again is always
// refused, while others are not. elsewhere is the chance of a refusal on those.
func (g *gate) refusedAlone(now time.Time, r *route, elsewhere float64) bool {
	const nearThePace = 0.1 // the most that a limit refuses which has been learned
	return r.refusals.Certain() || r.refusals.Suspect() && elsewhere < nearThePace || r.waitedInVain(now) && g.earlyPasses >= enoughPasses
}

// isolate sees to it that a route that is always refused, while others are not,
// shares its limiter with none. It returns that limiter.
func (g *gate) isolate(now time.Time, r *route) *limiter {
	if r.own == nil || r.own.routes > 1 {
		r.sparedUntil = time.Time{} // or split would leave it where it is
		g.split(now, g.limiterOf(r), []string{r.name})
		r.own.stall(now)
		r.own.stalledSince = instant.Later(r.refusedSince, now.Add(-g.cfg.ThrottleTimeout/2)) // at a slow pace, a few refusals span minutes
		g.sweepBy(now)
	}
	return r.own
}

// split parts the routes that l has refused from its other routes.
func (g *gate) split(now time.Time, l *limiter, refused []string) {
	inferred, taught := strings.HasPrefix(l.name, inferredPrefix), false
	for _, r := range g.routes {
		switch isRefused := slices.Contains(refused, r.name); {
		case !r.transport || g.limiterOf(r) != l:
		case inferred && !isRefused:
			g.assign(now, r, "")
		case !inferred && isRefused && !r.spared(now):
			g.assign(now, r, inferredPrefix+refused[0])
			// What else l has learned is worth less than the wait that it would impose.
			taught = l.scope.Excuse(r.name, l.scope.Refusals(r.name)) || r.namedUntil.After(now) || taught
		}
	}
	if inferred {
		l.scope.Reset()
	} else if taught {
		l.forget(now)
	}
}

// hearScopeName takes in what a response calls the route's limit. As long as all
// routes give the same name, that is the host's limit.
func (g *gate) hearScopeName(now time.Time, r *route, outcome permit.Outcome) {
	name := outcome.Signals.Scope
	learnsName := name != "" && r.scope == "" && !outcome.Signals.Global && r.name != otherRoutes
	learnsNone := name == "" && !r.succeeded && outcome.Result == permit.Succeeded
	if r.succeeded = r.succeeded || outcome.Result == permit.Succeeded; !r.transport || !learnsName && !learnsNone {
		return
	}
	if learnsName {
		r.scope = name
	}
	differs := false
	for _, other := range g.routes {
		differs = differs || other.scope != r.scope && (other.scope != "" || other.succeeded)
	}
	if !differs {
		return
	}
	taught := false
	for _, other := range g.routes {
		if other.scope != "" && other.own == nil {
			g.assign(now, other, namedPrefix+other.scope)
			refusals := g.host.scope.Refusals(other.name)
			g.host.scope.Excuse(other.name, refusals)
			taught = taught || refusals > 0 || other.accepted > 0
		}
	}
	if taught {
		g.host.forget(now)
	}
}

// assign concludes that a route is under the limit of that name, besides the
// host's, or under no other if the name is "".
func (g *gate) assign(now time.Time, r *route, name string) {
	g.adopt(now, r.name, name)
	if shared, ok := g.host.pacer.(*sharedPacer); ok {
		shared.publish(now, r.name, name)
	}
}

// adopt puts a transport's route under the limit of that name, as assign does.
func (g *gate) adopt(now time.Time, routeName, name string) {
	r := g.route(now, permit.Target{Route: routeName, Transport: true})
	if r.name != routeName {
		return // there is no room for it
	}
	l := g.limiters[name]
	if l == nil && name != "" {
		l = g.newLimiter(name)
		g.limiters[name] = l
	}
	if l == r.own {
		return
	}
	g.attach(r, l)
	r.refusals.Acquit()
	if l != nil && r.namedUntil.After(now) {
		l.namedUntil, l.cause = instant.Later(l.namedUntil, r.namedUntil), r.refusal
		l.pause(now, r.namedUntil)
		l.stall(now)
	}
}

// attach makes l, which may be nil, the route's own limiter. A limiter ends with
// its last route.
func (g *gate) attach(r *route, l *limiter) {
	if old := r.own; old != nil {
		old.waiting -= r.queued()
		if old.routes--; old.routes == 0 {
			delete(g.limiters, old.name)
		}
	}
	if r.own = l; l != nil {
		l.waiting += r.queued()
		l.routes++
		l.acceptedAt = instant.Later(l.acceptedAt, r.acceptedAt)
	}
}
