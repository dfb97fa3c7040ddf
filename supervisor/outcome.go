package supervisor

import (
	"time"

	"github.com/sluice-actors/sluice/internal/blame"
	"github.com/sluice-actors/sluice/internal/permit"
)

var unused = permit.Outcome{Result: permit.Void}

// release takes back c's permit, and learns from how its call ended. It reports
// whether it took a fault for a refusal.
func (g *gate) release(now time.Time, c *claim, outcome permit.Outcome) (throttled bool) {
	defer g.discard(c)
	g.slots.remove(c)
	c.countInFlight(-1)
	g.hearScopeName(now, c.route, outcome)

	switch {
	case outcome.Result == permit.Void:
		c.route.breaker.Void(c.asCall())
		g.tell(now, c, g.limiterOf(c.route), outcome, outcome)
	case outcome.Result == permit.Faulted, outcome.Result == permit.Throttled && outcome.Partial == 0:
		return g.failed(now, c, outcome)
	default:
		g.passed(now, c, outcome)
	}
	return false
}

// tell reports the end of c's call to its pacers: one outcome to that of l, and
// another to that of any other limiter.
func (g *gate) tell(now time.Time, c *claim, l *limiter, outcome, toOther permit.Outcome) {
	for _, p := range [...]*passage{&c.host, &c.own} {
		switch {
		case !p.paced:
		case p.limiter == l:
			p.limiter.pause(now, p.limiter.pacer.record(now, p.stamp, outcome))
		default:
			p.limiter.pause(now, p.limiter.pacer.record(now, p.stamp, toOther))
		}
	}
}

// passed learns from a call that no limit refused, or not all of it.
func (g *gate) passed(now time.Time, c *claim, outcome permit.Outcome) {
	r, l := c.route, g.limiterOf(c.route)
	g.circuitHears(now, c, false)
	r.observe(now.Sub(c.call.At))
	r.accepted, l.accepted, g.accepted = max(r.accepted, c.call.Serial), max(l.accepted, c.call.Serial), max(g.accepted, c.call.Serial)
	if r.refusals = (blame.Streak{}); r.refusal != nil && !r.namedUntil.After(now) {
		r.refusal = nil
	}
	record := g.members.Clear(r.member(c.ticket))
	if c.ticket.Retry {
		g.members.Clear(r.request(c.ticket))
	}
	g.earn(now, c, outcome.Result, record)
	g.tally(c, false)
	if record != nil && record.Throttled && c.ticket.Retry {
		l.objects.Recovered(record)
	}

	c.creditOverdue(nil)
	g.tell(now, c, l, outcome, permit.Outcome{Result: permit.Succeeded})
	r.acceptedAt, l.acceptedAt, r.lastDeadline = now, now, c.ticket.Deadline
	l.unstall(now)
	g.host.unstall(now)
	if outcome.After > 0 {
		g.obey(now, r, l, outcome)
	}
	g.host.scope.Accepted(c.call.At, c.trial)
	if c.trial {
		g.trialPassed(now, c)
	}
}

// failed learns from a call that was refused or met a fault. It reports whether it
// took a fault for a refusal.
func (g *gate) failed(now time.Time, c *claim, outcome permit.Outcome) (throttled bool) {
	r := c.route
	mayBeRefusal := outcome.Result == permit.Throttled || outcome.Signals.MaybeLimit || outcome.After > 0
	g.tally(c, mayBeRefusal)
	record := g.blame(now, c, r.member(c.ticket), outcome)
	if mayBeRefusal {
		throttled = g.refused(now, c, outcome, record)
	} else {
		g.tell(now, c, g.limiterOf(r), outcome, permit.Outcome{Result: permit.Faulted})
	}
	limited := record.Throttled || outcome.After > 0
	if r.transport && !limited {
		g.limiterOf(r).unstall(now)
	}
	if c.trial {
		g.trialFailed(r, limited)
	}
	if r.transport && record.Retried {
		g.waste(now, c, record)
	}
	// An object's record ends when any request for it is answered, so one that is
	// refused all the same needs a record of its own.
	if record.Retried && outcome.Result == permit.Throttled && c.ticket.Target.Object != 0 {
		g.blame(now, c, r.request(c.ticket), outcome)
	}
	if record.Throttled && !c.excused {
		c.creditOverdue(g.limiterOf(r))
	} else {
		c.creditOverdue(nil)
	}

	switch {
	case outcome.Result == permit.Throttled && !g.down(now, r):
		g.circuitHears(now, c, true)
	case record.Throttled: // a limit in front of an API may refuse calls while that is down
		r.breaker.Void(c.asCall())
		if throttled && r.transport { // the 503 may yet turn out to be the start of an outage
			r.outage.Doubtful(now, c.asFault(record))
		}
	default:
		g.circuitFaults(now, c, record, outcome.Err)
	}
	return throttled
}

// tally counts whether c's call was refused, for judging what is chance.
func (g *gate) tally(c *claim, refused bool) {
	r := c.route
	if r.calls.Add(refused); !c.ticket.Retry {
		r.firstTries.Add(refused)
		g.limiterOf(r).objects.FirstTry(refused)
	}
}

// blame enters the failure of c's call in the record of a member.
func (g *gate) blame(now time.Time, c *claim, member blame.Member, outcome permit.Outcome) *blame.Record {
	accepted := c.route.accepted
	if now.Sub(c.call.At) > c.route.hangsAfter() { // the API may have been down, and have come back
		accepted = c.accepted
	}
	chance := c.route.firstTries.Chance()
	if g.crowded(c.route) {
		chance = c.route.calls.Share()
	}
	record := g.members.Fail(now, member, c.call.Serial, accepted, chance)
	record.Retried, record.Throttled, record.Blamed = c.ticket.Retry, outcome.Result == permit.Throttled, false
	return record
}
