package supervisor

import (
	"time"

	"github.com/sluice-actors/sluice/internal/blame"
	"github.com/sluice-actors/sluice/internal/budget"
	"github.com/sluice-actors/sluice/internal/permit"
)

const (
	// faultsPerCall is the share of a retry that a call earns for others, if it needs none.
	faultsPerCall = 0.5
	// transportFaults is what a transport may spend on faults before it has earned
	// anything: enough for two requests to use all their attempts.
	transportFaults = 10
	// hopelessThrottles is the fewest that end a request for having lasted too long. While
	// others get through after several, it is as many as backing off that long takes.
	hopelessThrottles, hopelessInACrowd = 5, 16
)

// retries holds what bounds a quota's retries.
type retries struct {
	batchers budget.Budget // for faults

	// A transport's.
	faults      budget.Budget
	firstIsFree bool // faults does not pay for a request's first retry
	account     budget.Account
	standby     budget.Standby
}

func newRetries(size int, firstIsFree bool) retries {
	return retries{
		batchers:    budget.New(size, size, time.Minute),
		faults:      budget.New(transportFaults, size, time.Hour),
		firstIsFree: firstIsFree,
	}
}

// begin notes a transport's call.
func (b *retries) begin(now time.Time, c *claim) {
	if b.account.Begin(c.ticket.Retry); c.stage == standby {
		b.standby.Probe(now)
	} else if !c.unaffordable {
		b.standby.Waited(now, now.Sub(c.asked))
	}
}

// earn credits an accepted call. record has its member's failures before it, or is nil.
func (g *gate) earn(now time.Time, c *claim, result permit.Result, record *blame.Record) {
	b := &g.retries
	switch transport := c.route.transport; {
	case transport && !c.ticket.Retry:
		b.faults.Earn(faultsPerCall)
	case !transport && result != permit.Declined:
		b.batchers.Earn(faultsPerCall)
	}
	if record == nil || !c.route.transport {
		return
	}
	b.account.Refund(record.Wasted)
	if c.ticket.Retry && record.Throttled && record.Retried {
		b.standby.Retried(now, true, c.stage == standby)
	}
}

// waste notes that a transport's retry has failed. record includes that failure.
func (g *gate) waste(now time.Time, c *claim, record *blame.Record) {
	b := &g.retries
	afforded := b.account.Affords(record.Failures)
	b.account.Waste()
	record.StoodBy = record.StoodBy || c.unaffordable
	if record.Wasted++; record.Wasted > 1 && record.Throttled {
		b.standby.Retried(now, false, c.stage == standby)
	}
	switch { // others may be waiting for a retry
	case b.account.Affords(record.Failures):
	case afforded:
		g.sweepBy(now)
	default:
		g.sweepBy(now.Add(sweepDelay))
	}
}

// unaffordable reports whether a transport can afford no more retries of a member,
// whose record may be nil. It spares one that may only be waiting, with all others,
// for a route that used to work, and one of a crowd, whose turn will come.
func (g *gate) unaffordable(r *route, record *blame.Record) bool {
	b := &g.retries
	if !r.transport || record == nil || !record.Retried || b.account.Affords(record.Failures) || record.Throttled && b.standby.Crowd() && !record.Certain() {
		return false
	}
	return record.Alone > 0 || record.Blamed || r.accepted == 0 || record.Forgotten()
}

// spendRetry reports whether the call that t has finished may be repeated.
func (g *gate) spendRetry(now time.Time, t *permit.Ticket) bool {
	r := g.route(now, t.Target)
	record := g.members.Find(r.member(t))
	switch {
	case record == nil: // the call did some of its work, or its object has been answered since
		return true
	case g.hopeless(now, r, g.members.Find(r.request(t))), g.usedItsShare(now, r, t):
		return false
	case record.Throttled: // one that was forgotten cannot be trusted to stand by
		return !g.hopeless(now, r, record) && !g.oneOfSeveral(now, r, record) && (!record.Forgotten() || !g.unaffordable(r, record))
	case !r.transport:
		return g.retries.batchers.Spend(now)
	case g.unaffordable(r, record), !record.Retried && record.Failures > budget.BrokenAfter && record.Alone > 0:
		return false
	}
	if end := g.retryWaitEnd(now, r, t); !end.IsZero() && !now.Before(end) {
		return false
	}
	return !record.Retried && g.retries.firstIsFree || g.retries.faults.Spend(now)
}

// hopeless reports whether a record, which may be nil, shows refusals that have gone
// on for too long. While others get through, that takes more than bad luck explains.
func (g *gate) hopeless(now time.Time, r *route, record *blame.Record) bool {
	timeout, least := g.cfg.ThrottleTimeout, hopelessThrottles
	if standby := &g.retries.standby; standby.Crowd() || now.Sub(standby.HopeAt()) < timeout {
		least = hopelessInACrowd
	}
	return record != nil && record.Throttled && record.Failures >= least && now.Sub(record.Since) >= timeout &&
		(record.Certain() || now.Sub(r.acceptedAt) >= timeout/3)
}

// oneOfSeveral reports whether a transport's member is refused for a reason of its own,
// like others that do not get through either.
func (g *gate) oneOfSeveral(now time.Time, r *route, record *blame.Record) bool {
	return r.transport && g.limiterOf(r).objects.AtFault(now) && record.Suspect() && record.Failures > budget.BrokenAfter && !g.retries.standby.Crowd()
}

// usedItsShare reports whether a transport's request, which alone is in trouble, has had
// its part of a deadline that it shares with requests made in turn. The rest is theirs.
func (g *gate) usedItsShare(now time.Time, r *route, t *permit.Ticket) bool {
	const parts = 32
	inTurn := r.transport && !t.Deadline.IsZero() && t.Deadline.Equal(r.lastDeadline) && !r.acceptedAt.After(t.Since)
	return inTurn && !r.namedUntil.After(now) && !r.outage.Shared(now) && !g.retries.standby.Crowd() && now.Sub(t.Since) > t.Deadline.Sub(t.Since)/parts
}
