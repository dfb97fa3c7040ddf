package supervisor

import (
	"crypto/rand"
	"time"

	"github.com/sluice-actors/sluice/internal/limit"
	"github.com/sluice-actors/sluice/internal/permit"
)

// lessee is the pacer of a shared quota. It hands out permits leased from the
// store, and talks to the store only on a goroutine of its own, one exchange at
// a time. The gate's lock guards it, and its times are on this process's clock.
type lessee struct {
	gate *gate
	id   string

	slots   []permit.Stamp
	tenants map[string][]time.Time
	due     time.Time // no lease is asked for before it
	news    news
	used    int // permits since asked
	asked   time.Time
	// wentFirst is set from a jump to the head of the line until a call gets
	// through, so that a process that is always refused cannot hold that place.
	wentFirst bool

	exchange *exchange    // the one under way
	known    []byte       // the state last seen, to restore a store that lost it
	belief   limit.Belief // in that state
	slow     int          // trips in a row
	fallback *schedule    // set while the store is lost
}

func newLessee(g *gate) *lessee {
	return &lessee{gate: g, id: rand.Text()[:12], news: newsOfNothing, tenants: map[string][]time.Time{}}
}

func (l *lessee) readyAt(now time.Time, load limit.Load) time.Time {
	for len(l.slots) > 0 && now.Sub(l.slots[0].At) > leaseSpan {
		l.slots = l.slots[1:]
		l.news.unused++
	}
	next := l.due
	if !now.Before(l.due) && (len(l.slots) == 0 || !l.due.IsZero()) {
		next = l.consult(now)
	}
	switch {
	case l.fallback != nil:
		return l.fallback.readyAt(now, load)
	case len(l.slots) > 0:
		return sooner(l.slots[0].At, next)
	}
	return next
}

func (l *lessee) tenantReadyAt(now time.Time, tenant string) time.Time {
	if l.gate.cfg.tenantRate(tenant) == 0 {
		return time.Time{}
	}
	if held := l.tenants[tenant]; len(held) > 0 {
		return held[0]
	}
	if l.fallback == nil {
		if next := l.consult(now); l.fallback == nil {
			return next
		}
	}
	return l.fallback.tenantReadyAt(now, tenant)
}

// take marks the permits of the fallback with a negative serial, to tell them
// from the store's when their calls end.
func (l *lessee) take(at time.Time, tenant string, load limit.Load) permit.Stamp {
	if held := l.tenants[tenant]; len(held) > 1 {
		l.tenants[tenant] = held[1:]
	} else {
		delete(l.tenants, tenant)
	}
	if l.fallback != nil {
		stamp := l.fallback.take(at, tenant, load)
		stamp.Serial = -stamp.Serial
		return stamp
	}
	stamp := permit.Stamp{At: at, Serial: l.slots[0].Serial}
	l.slots = l.slots[1:]
	l.used++
	return stamp
}

func (l *lessee) record(now time.Time, stamp permit.Stamp, outcome permit.Outcome) time.Time {
	if outcome.After > 0 {
		l.news.pausedUntil = later(l.news.pausedUntil, now.Add(outcome.After))
	}
	leased := stamp.Serial > 0
	switch {
	case l.fallback != nil && !leased:
		stamp.Serial = -stamp.Serial
		return l.fallback.record(now, stamp, outcome)
	case l.fallback != nil || !leased:
	case outcome.Result == permit.Throttled:
		l.news.refusals = append(l.news.refusals, seenRefusal{now, stamp, outcome.After})
		l.dropSlots()
	case outcome.Result == permit.Void:
		l.news.unused++
	default:
		l.news.latency, l.wentFirst = now.Sub(stamp.At), false
	}
	if l.fallback == nil && l.urgent() {
		l.consult(now)
	}
	return time.Time{}
}

// urgent reports whether there is news that the others should hear at once.
func (l *lessee) urgent() bool { return len(l.news.refusals) > 0 || !l.news.pausedUntil.IsZero() }

func (l *lessee) dropSlots() {
	l.news.unused += len(l.slots)
	l.slots = nil
}

func (*lessee) notBefore() time.Time { return time.Time{} }

func (l *lessee) status() (belief limit.Belief, fallback bool) {
	if l.fallback != nil {
		belief, _ = l.fallback.status()
		return belief, true
	}
	return l.belief, false
}

func (l *lessee) quiesce() func() {
	e := l.exchange
	if e == nil {
		return func() {}
	}
	return func() {
		// Let a last pause reach the others, but do not wait on a dead store.
		patience := time.NewTimer(storePatience)
		defer patience.Stop()
		select {
		case <-e.done:
		case <-patience.C:
			e.cancel()
		}
	}
}

// takeUnpaced waits for a leased permit, as the ceilings are in the store.
func (l *lessee) takeUnpaced(now time.Time, tenant string) time.Time {
	load := limit.Load{InFlight: l.gate.inFlight}
	if next := later(l.tenantReadyAt(now, tenant), l.readyAt(now, load)); next.After(now) {
		return next
	}
	l.record(now, l.take(now, tenant, load), permit.Outcome{Result: permit.Void})
	return time.Time{}
}

// forget leaves the shared state alone, which other processes have taught too.
func (l *lessee) forget(now time.Time) {
	if l.fallback != nil {
		l.fallback.forget(now)
	}
}
