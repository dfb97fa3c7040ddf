package supervisor

import (
	"time"

	"github.com/sluice-actors/sluice/internal/blame"
	"github.com/sluice-actors/sluice/internal/budget"
	"github.com/sluice-actors/sluice/internal/permit"
)

const (
	// A request that needs no retry earns a share of one for others. The two shares
	// come to less than one, so that a transport makes at most twice the calls of a
	// bare client.
	faultsPerCall, throttlesPerCall = 0.5, 0.25
	// transportFaults is what a transport may spend on faults before it has earned
	// anything: enough for two requests to use all their attempts.
	transportFaults = 10
	// transportThrottles is the same for throttles: enough for one request to back
	// off for the default ThrottleTimeout.
	transportThrottles = 20

	// A member that has failed this often is known to be broken, if others were
	// answered meanwhile. It is the least that one request can show by itself.
	brokenAfter = 3
	// hopelessThrottles end a request once they span ThrottleTimeout. Fewer may be
	// chance, in a queue that is longer than that.
	hopelessThrottles = 5
)

// retries holds the budgets of a quota.
type retries struct {
	batchers budget.Budget // for faults
	// A transport's, for faults, and for throttles that are put down to one member.
	faults, throttles budget.Budget
	firstIsFree       bool
	// The calls that a transport has made.
	firstTries, repeats int
	wasted              int // repeats that failed, of members that have not got through since
}

func newRetries(size int, firstIsFree bool) retries {
	return retries{
		batchers:    budget.New(size, size, time.Minute),
		faults:      budget.New(transportFaults, size, time.Hour),
		throttles:   budget.New(transportThrottles, max(size, transportThrottles), time.Hour),
		firstIsFree: firstIsFree,
	}
}

// earn credits an accepted call. If its member had been throttled, the retries
// that this took were no waste, and come back.
func (b *retries) earn(c *claim, result permit.Result, record *blame.Record) {
	if record != nil {
		b.throttles.Earn(float64(record.Spent))
		b.wasted -= record.Wasted
	}
	switch transport := c.route.transport; {
	case transport && !c.ticket.Retry:
		b.faults.Earn(faultsPerCall)
		b.throttles.Earn(throttlesPerCall)
	case !transport && result != permit.Declined:
		b.batchers.Earn(faultsPerCall)
	}
}

// count notes a transport's call.
func (b *retries) count(t *permit.Ticket) {
	if t.Retry {
		b.repeats++
	} else {
		b.firstTries++
	}
}

// lavish reports whether retries have added more than half to a transport's calls.
func (b *retries) lavish() bool { return b.repeats > max(transportThrottles, b.firstTries/2) }

// waste notes that a transport's retry has failed.
func (b *retries) waste(record *blame.Record) {
	b.wasted++
	record.Wasted++
}

// affords reports whether a member whose retry has failed may have another. Each
// budget bounds one kind of trouble. This bounds their sum, with the retries that
// none pays for: those that fail may add half to a transport's calls, and once all
// retries add three quarters, none goes to a member that looks broken.
func (b *retries) affords(record *blame.Record) bool {
	const least = transportFaults + transportThrottles
	return b.wasted <= max(least, b.firstTries/2) && (record.Failures < brokenAfter || b.repeats <= max(least, b.firstTries*3/4))
}

// crowded reports whether a record's refusal is that of a limit which lets a crowd
// through a few at a time. No budget ends such a request: its turn will come.
func (r *route) crowded(now time.Time, record *blame.Record) bool {
	const inARow, lately = 3, 5 * time.Second
	return record.Throttled && r.recovered >= inARow && now.Sub(r.acceptedAt) < lately+inARow*min(r.acceptedGap, time.Minute)
}

// futile reports whether a transport can afford no more retries of a member whose
// retry has failed. It spares one that may only be waiting, with all others, for a
// route that used to work.
func (g *gate) futile(now time.Time, r *route, record *blame.Record) bool {
	if !r.transport || record == nil || !record.Retried || g.retries.affords(record) || r.crowded(now, record) {
		return false
	}
	forgotten := record.Failures == 1 // more members fail than are remembered
	return record.Alone > 0 || r.accepted == 0 || forgotten
}

// spendRetry reports whether the call that t has finished may be repeated.
func (g *gate) spendRetry(now time.Time, t *permit.Ticket) bool {
	r := g.route(now, t.Target)
	record := g.members.Find(r.member(t))
	switch {
	case record == nil: // the call did some of its work, or its object has been answered since
		return true
	case g.futile(now, r, record), !r.crowded(now, record) && g.hopeless(now, g.members.Find(r.request(t))):
		return false
	case record.Throttled:
		return g.spendOnThrottle(now, r, record)
	case !r.transport:
		return g.retries.batchers.Spend(now)
	case !record.Retried && record.Failures > brokenAfter && record.Alone > 0:
		return false
	}
	if end := g.retryWaitEnd(now, r, t); !end.IsZero() && !now.Before(end) {
		return false
	}
	return !record.Retried && g.retries.firstIsFree || g.retries.faults.Spend(now)
}

// hopeless reports whether a record, which may be nil, shows refusals that have gone
// on for too long.
func (g *gate) hopeless(now time.Time, record *blame.Record) bool {
	return record != nil && record.Throttled && record.Failures >= hopelessThrottles && now.Sub(record.Since) >= g.cfg.ThrottleTimeout
}

func (g *gate) spendOnThrottle(now time.Time, r *route, record *blame.Record) bool {
	switch {
	case r.crowded(now, record):
		return true
	case g.hopeless(now, record):
		return false
	case !r.transport || !record.Blamed:
		return true
	case r.suspects >= enoughSuspects && (record.Singled && record.Failures > brokenAfter || g.retries.lavish()):
		return false // it is one of several, none of which has got through
	case !g.retries.throttles.Spend(now):
		return false
	}
	record.Spent++
	return true
}
