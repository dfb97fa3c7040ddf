package supervisor

import (
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
)

// An overdue call is a transport's that goes outside a learned pace, as it would
// otherwise end unsent.

const (
	// Once a limit has refused a call, overdue calls go outside its pace on credit:
	// overdueCredit of them, one more a second, and two for each that is not refused,
	// up to mostOverdueCredit. So refusals by chance stop none, and a flood whose
	// deadlines pass in the queue draws few.
	overdueCredit, mostOverdueCredit = 16, 100
	// overdueRecheck is how often an overdue call looks for credit.
	overdueRecheck = 250 * time.Millisecond
)

func (d *round) goesOverdue(l *limiter, c *claim) bool {
	if c.stage != overdue || l.namedUntil.After(d.now) {
		return false
	}
	d.gate.creditUnrefused(d.now)
	return l.letsOverdue(d.now, c) || d.reached(d.now.Add(overdueRecheck))
}

// creditUnrefused rewards the calls in flight that a limit would have refused by now,
// so that slow calls do not tie up the credit.
func (g *gate) creditUnrefused(now time.Time) {
	if now.Sub(g.creditedAt) < overdueRecheck {
		return
	}
	g.creditedAt = now
	for c := range g.slots.at(0).claims.All() {
		if now.Sub(c.call.At) >= overdueRecheck {
			c.creditOverdue(nil)
		}
	}
}

// letsOverdue reports whether an overdue call may go outside the pace.
func (l *limiter) letsOverdue(now time.Time, c *claim) bool {
	r, needs := c.route, 1
	if c.ticket.Retry && l.gate.anyUntried() {
		needs = overdueCredit / 2 // the rest is kept for requests that have not been sent at all
	}
	if r.silentSince(r.hungBy(now)) {
		return true // calls that hang earn no credit, but a limit would have refused them
	}
	if r.accepted == 0 && l.gate.accepted > 0 && r.refusals.Failures > shortRun {
		return true // a route that has never worked, while others have, has no pace to protect
	}
	since := l.stalled(now)
	if r.refusals.Failures > shortRun {
		since = instant.Sooner(since, r.refusedSince)
	}
	return !since.IsZero() && now.Sub(since) >= shutAfter || now.Sub(l.refusedAt) >= calmAfter || l.overdue.Holds(now, needs)
}

// creditOverdue rewards each limiter whose pace c outran, but for the one that
// refused it, which may be nil. It corrects the reward if that was given already.
func (c *claim) creditOverdue(refuser *limiter) {
	const earned = 2 // what it cost, and as much again
	for l := range c.outran {
		if l != refuser && !c.credited {
			l.overdue.Earn(earned)
		} else if l == refuser && c.credited {
			l.overdue.Earn(-earned)
		}
	}
	c.credited = true
}

// outran yields the limiters outside whose pace c went for being overdue.
func (c *claim) outran(yield func(*limiter) bool) {
	if !c.host.paced && !c.trial && !yield(c.host.limiter) {
		return
	}
	if c.own.limiter != nil && !c.own.paced {
		yield(c.own.limiter)
	}
}

func (g *gate) anyUntried() bool {
	for _, r := range g.routes {
		if r.waiting[untried] > 0 {
			return true
		}
	}
	return false
}
