package supervisor

import (
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/blame"
	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/permit"
)

const (
	// Where refusals are about objects, it takes more than shortRun first tries in a row
	// to show a limit as well.
	shortRun = 3
	// mostRequests is the share of calls that a limit refuses if it is far below
	// the pace.
	mostRequests = 0.5
)

// refused puts a refusal, or a fault that may be one, down to the call's member,
// its route or a limit. It reports whether it took a fault for a refusal.
func (g *gate) refused(now time.Time, c *claim, outcome permit.Outcome, record *blame.Record) (throttled bool) {
	r, member := c.route, c.route.member(c.ticket)
	l, certain := g.limiterOf(r), record.Throttled || outcome.After > 0
	if r.refusals.Failures == 0 {
		r.refusedSince = now
	}
	elsewhere := g.chanceElsewhere(r)
	if r.refusals.Fail(c.call.Serial, g.accepted, elsewhere); outcome.Signals.Global {
		l = g.host
	} else if r.transport && certain && g.refusedAlone(now, r, elsewhere) {
		l = g.isolate(now, r)
	}
	again := l.refusedMember == member
	crowded := g.crowded(r)
	// One request says no more of a limit by being refused again.
	repeats := again && l.refusedRequest == c.ticket.Request && !crowded
	l.refusedMember, l.refusedRequest = member, c.ticket.Request
	if record.Retried && !crowded && l.objects.Refused(now, record, c.call.Serial, l.accepted) && !l.scope.Shared() {
		l.scope.Reset()
		l.forget(now)
	}

	switch {
	case outcome.Signals.Global:
		l.scope.Share()
	case crowded && certain: // the limit must hear of it
	case record.Suspect() || again && record.Unlucky():
		g.excuse(now, c, l, outcome, record.Taught)
		record.Blamed, record.Taught = true, 0
		return l.takesForThrottle(now, record)
	case l.objects.AtFault(now) && r.firstTries.Run() <= shortRun:
		g.excuse(now, c, l, outcome, record.Taught)
		record.Blamed, record.Taught = record.Retried, 0
		return l.takesForThrottle(now, record)
	case r.refusals.Suspect() && !certain: // a route that answers 503 while others work is broken
		g.excuse(now, c, l, outcome, l.scope.Refusals(r.name))
		return false
	}

	if repeats {
		record.Blamed = true
		g.tell(now, c, l, unused, unused)
	} else {
		g.noteRefusal(now, c, l)
		l.shareRefusal(now, r, outcome)
		if record.Taught++; !record.Retried && l.objects.Taught(now, c.call.Serial, l.accepted) {
			g.promoteOldestLesson(l)
		}
		g.tell(now, c, l, outcome, unused)
	}
	if throttled = l.takesForThrottle(now, record); throttled || certain {
		l.cause = attempt.Borrowed{Err: outcome.Err}
		l.stall(now)
		if l.refusedRetry = record.Retried; l.refusedRetry && l.shut() {
			g.sweepBy(now.Add(sweepDelay)) // which picks the next probe
		}
		if outcome.After > 0 {
			g.obey(now, r, l, outcome)
		}
		if r.transport && !repeats {
			l.pause(now, l.afterGap(longestProbeGap))
		}
		g.splitOnVerdict(now, l)
	}
	return throttled
}

// crowded reports whether most of the route's calls are refused, and yet requests get
// through in the end. Being refused again then says nothing of a request.
func (g *gate) crowded(r *route) bool {
	return g.retries.standby.Crowd() && r.calls.Share() >= mostRequests
}

// promoteOldestLesson puts ahead of untried work the oldest retry of a refusal that l has
// learned from.
func (g *gate) promoteOldestLesson(l *limiter) {
	for c := range g.waiting.All() {
		if c.stage != retry || g.limiterOf(c.route) != l {
			continue
		}
		if record := g.members.Find(c.route.member(c.ticket)); record != nil && record.Taught > 0 {
			g.lanes.Move(&c.entry, c.track, true)
			return
		}
	}
}

// takesForThrottle turns the latest failure on a record from a fault into a
// throttle, if l's 503s are refusals, and reports whether it did. The pacer may
// waver when calls bunch up, so its word holds while calls still get through.
func (l *limiter) takesForThrottle(now time.Time, record *blame.Record) bool {
	const wordHolds, gettingThrough = time.Minute, 3 * time.Second
	if record.Throttled {
		return false
	}
	if l.belief().Overloaded {
		l.overloadedAt = now
	} else if now.Sub(l.overloadedAt) >= wordHolds || now.Sub(l.acceptedAt) >= gettingThrough || l.acceptedAt.Before(l.overloadedAt) {
		return false
	}
	record.Throttled = true
	return true
}

// excuse keeps a refusal from l, as its cause is narrower, and takes back that many
// earlier ones with the same cause.
func (g *gate) excuse(now time.Time, c *claim, l *limiter, outcome permit.Outcome, earlier int) {
	c.excused = true
	g.tell(now, c, l, unused, unused)
	if l.scope.Excuse(c.route.name, earlier) {
		l.forget(now)
	}
	if c.route.transport {
		l = nil
	}
	if outcome.After > 0 {
		g.obey(now, c.route, l, outcome)
	}
}

// obey holds a route for the wait that the server named, and the other routes of l
// unless that is nil.
func (g *gate) obey(now time.Time, r *route, l *limiter, outcome permit.Outcome) {
	until := now.Add(outcome.After)
	if r.transport && l == g.host {
		g.weighWait(now, r, until)
	}
	r.namedUntil, r.refusal = instant.Later(r.namedUntil, until), attempt.Borrowed{Err: outcome.Err}
	if r.transport && outcome.After > g.cfg.ThrottleTimeout {
		g.sweepBy(now)
	}
	if l == nil {
		g.emit(permit.Event{Kind: permit.Paused, Until: until})
		return
	}
	l.namedUntil, l.cause = instant.Later(l.namedUntil, until), r.refusal
	l.stall(now)
	if !until.After(l.pausedUntil) && r.transport {
		// The pause is no longer, but requests that could have outrun it now cannot.
		g.emit(permit.Event{Kind: permit.PauseExtended, Until: until})
	}
	l.pause(now, until)
}
