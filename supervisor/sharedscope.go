package supervisor

import (
	"maps"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/lease"
)

// pausePoll is how often a process with calls waiting looks whether a pause has
// been lifted. That also keeps it a member.
const pausePoll = time.Second

// findings is the part of a state's lease.Scope that a pacer's owner has been told.
type findings struct {
	routes   map[string]string
	refusals map[string]lease.Refusal
	forgets  int
}

// publish tells the other processes which limit a route is under.
func (p *sharedPacer) publish(now time.Time, route, limitName string) {
	if p.told.routes[route] == limitName {
		return
	}
	if p.report.Routes == nil {
		p.report.Routes = map[string]string{}
	}
	p.told.routes[route], p.report.Routes[route], p.urgent = limitName, limitName, true
	p.syncIfUrgent(now)
}

// noteRefusal names the route of the refusal that is about to be recorded, and the
// end of the server's wait for that route, or zero.
func (p *sharedPacer) noteRefusal(route string, until time.Time) {
	if p.fallback != nil {
		return
	}
	if p.report.Refused == nil {
		p.report.Refused = map[string]time.Time{}
	}
	p.report.Refused[route] = instant.Later(p.report.Refused[route], until)
}

func (p *sharedPacer) forget(now time.Time) {
	if p.fallback != nil {
		p.fallback.forget(now)
	}
	p.view.Forget()
	p.report.Forget, p.report.Calls, p.report.PausedUntil, p.urgent = true, nil, time.Time{}, true
	p.report.Refused = nil
	p.syncIfUrgent(now)
}

// poll reads the store now and then during a pause, and returns when to call it again.
func (p *sharedPacer) poll(now time.Time) time.Time {
	if next := p.askedAt.Add(pausePoll); next.After(now) {
		return next
	}
	p.sync(now)
	return now.Add(pausePoll)
}

// passOnFindings tells the owner what the other processes have found since it was
// last told. forgotten says that one of them has dropped what refusals had taught.
func (p *sharedPacer) passOnFindings(now time.Time, forgotten bool) {
	before := p.told
	p.told.routes, p.told.refusals = maps.Collect(p.view.RouteLimits()), maps.Collect(p.view.RouteRefusals())
	if forgotten {
		p.owner.forgetShared(now)
	}
	for route, limitName := range p.view.RouteLimits() {
		if before.routes[route] != limitName {
			p.owner.adopt(now, route, limitName)
		}
	}
	for route, refusal := range p.view.RouteRefusals() {
		if until := p.clock.ToLocal(refusal.Until); until.After(now) {
			p.owner.holdRoute(now, route, until)
		}
		if refusal.By != p.member && refusal.At.After(before.refusals[route].At) {
			p.owner.refusedElsewhere(now, route)
		}
	}
}
