package supervisor

import (
	"crypto/rand"
	"math"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/lease"
	"github.com/sluice-actors/sluice/internal/limit"
	"github.com/sluice-actors/sluice/internal/permit"
)

// viewLifetime is how long a process may act on the state that it last saw. A lease
// reaches no further ahead either.
const viewLifetime = 2 * lease.Span

// sharedPacer is the pacer of a limit that several processes share. It hands out
// permits leased from the store, and calls the store only on a goroutine of its
// own, one exchange at a time. Its owner's lock guards it, and its times are on
// this process's clock.
type sharedPacer struct {
	owner    pacerOwner
	store    Store
	key      string
	ceilings limit.Config
	member   string // this process's id in the stored state

	// held is what is left of the leases so far.
	held lease.Lease

	// For the next exchange.
	report   lease.Report
	urgent   bool // the others should see the report at once
	cutShort bool // a refusal has voided the lease
	wanted   bool // a call has found no permit
	used     int  // permits since askedAt
	// leaseLimit, if not 0, bounds the permits asked for. Tickets that wait for
	// something else, such as their route's limit, would otherwise have permits
	// leased for them that the other processes could have used.
	leaseLimit int
	usedAt     time.Time // when the latest permit was taken
	// wentFirst is set from a jump to the head of the line until a call gets
	// through, so that a process that is always refused cannot hold that place.
	wentFirst bool

	exchange  *exchange     // the one under way
	askedAt   time.Time     // when the latest began
	trip      time.Duration // of the latest that ended
	slowTrips int           // in a row

	// lastSeen is the state as this process last wrote it, at clock. view is that
	// state with the report applied, which shows at once what a call has taught.
	lastSeen []byte
	clock    lease.Clock
	view     *lease.State
	told     findings

	// fallback is set from lostAt until the store is back.
	fallback *schedule
	lostAt   time.Time
}

func newSharedPacer(owner pacerOwner, store Store, key string, ceilings limit.Config) *sharedPacer {
	member := rand.Text()[:12]
	return &sharedPacer{
		owner: owner, store: store, key: key, ceilings: ceilings, member: member,
		report: lease.Report{Member: member}, told: findings{routes: map[string]string{}},
		held: lease.Lease{Tenants: map[string][]time.Time{}}, view: lease.Decode(ceilings, nil, nil),
	}
}

func (p *sharedPacer) readyAt(now time.Time, load limit.Load) time.Time {
	h := &p.held
	for len(h.Permits) > 0 && now.Sub(h.Permits[0].At) > lease.Span {
		p.report.Unused, h.Permits = append(p.report.Unused, h.Permits[0]), h.Permits[1:]
		if load.Waiting > 1 {
			p.leaseLimit = max(1, p.used)
		}
	}
	if len(h.Permits) == 0 && now.Sub(p.usedAt) <= timerSlack { // the lease was too small
		p.leaseLimit, p.usedAt = min(2*p.leaseLimit, math.MaxInt16), time.Time{}
	}
	atCap := p.capped() && load.InFlight >= h.Cap
	p.wanted = len(h.Permits) == 0
	next := instant.Sooner(h.Due, h.CapDue)
	if ranOut := len(h.Permits) == 0 && h.Due.IsZero() && !atCap; ranOut || !next.IsZero() && !now.Before(next) {
		next = p.sync(now)
	}
	switch {
	case p.fallback != nil:
		return p.fallback.readyAt(now, load)
	case len(h.Permits) > 0 && !atCap:
		return instant.Sooner(h.Permits[0].At, next)
	}
	return next
}

func (p *sharedPacer) capped() bool { return !p.held.CapDue.IsZero() }

func (p *sharedPacer) tenantReadyAt(now time.Time, tenant string) time.Time {
	if p.ceilings.RateOf(tenant) == 0 {
		return time.Time{}
	}
	if held := p.held.Tenants[tenant]; len(held) > 0 {
		return held[0]
	}
	if p.fallback == nil {
		if next := p.sync(now); p.fallback == nil {
			return next
		}
	}
	return p.fallback.tenantReadyAt(now, tenant)
}

// take marks the permits of the fallback with a negative serial, to tell them
// from the store's when their calls end.
func (p *sharedPacer) take(at time.Time, tenant string, load limit.Load) permit.Stamp {
	if held := p.held.Tenants[tenant]; len(held) > 1 {
		p.held.Tenants[tenant] = held[1:]
	} else {
		delete(p.held.Tenants, tenant)
	}
	if p.fallback != nil {
		stamp := p.fallback.take(at, tenant, load)
		stamp.Serial = -stamp.Serial
		return stamp
	}
	stamp := p.held.Permits[0]
	stamp.At = at
	p.held.Permits = p.held.Permits[1:]
	p.used, p.usedAt = p.used+1, at
	return stamp
}

// record returns no pause of the shared schedule. The next exchange brings that.
func (p *sharedPacer) record(now time.Time, stamp permit.Stamp, outcome permit.Outcome) time.Time {
	if outcome.After > 0 {
		p.report.PausedUntil, p.urgent = instant.Later(p.report.PausedUntil, now.Add(outcome.After)), true
	}
	switch {
	case p.fallback != nil && stamp.Serial < 0:
		stamp.Serial = -stamp.Serial
		return p.fallback.record(now, stamp, outcome)
	case p.fallback == nil && stamp.Serial > 0:
		p.recordLeased(now, stamp, outcome)
	}
	p.syncIfUrgent(now)
	return time.Time{}
}

func (p *sharedPacer) recordLeased(now time.Time, stamp permit.Stamp, outcome permit.Outcome) {
	outcome.Err = nil // the report may be kept for long, and the error can hold a response
	call := lease.Call{Stamp: stamp, Ended: now, Outcome: outcome}
	p.report.Calls = append(p.report.Calls, call)
	before := p.view.Belief()
	stamp.At = p.clock.ToStore(stamp.At)
	pausedUntil := p.clock.ToLocal(p.view.Record(p.clock.ToStore(now), stamp, outcome))
	after := p.view.Belief()

	switch {
	case call.Refused():
		p.urgent = true
		if pausedUntil.After(now) || after.Pace != before.Pace || after.Concurrency != before.Concurrency {
			p.cutShort = true
			p.dropPermits()
		}
	case outcome.Result != permit.Void:
		p.wentFirst = false
	}
	p.urgent = p.urgent || after.Kind != before.Kind || p.held.Exact
}

func (p *sharedPacer) dropPermits() {
	p.report.Unused, p.held.Permits = append(p.report.Unused, p.held.Permits...), nil
}

// takeUnpaced judges the ceilings by the view, and has the store charge them
// afterwards.
func (p *sharedPacer) takeUnpaced(now time.Time, tenant string) time.Time {
	// An old view could miss a wait that the server has named to another process.
	if p.fallback == nil && now.Sub(p.clock.Local) > viewLifetime {
		if next := p.sync(now); p.fallback == nil {
			return next
		}
	}
	if p.fallback != nil {
		return p.fallback.takeUnpaced(now, tenant)
	}
	if next := p.view.TakeUnpaced(p.clock.ToStore(now), tenant); !next.IsZero() {
		return p.clock.ToLocal(next)
	}
	if p.ceilings.Rate > 0 || p.ceilings.RateOf(tenant) > 0 {
		p.report.Unpaced, p.urgent = append(p.report.Unpaced, tenant), true
		p.syncIfUrgent(now)
	}
	return time.Time{}
}

func (*sharedPacer) notBefore() time.Time { return time.Time{} }

func (p *sharedPacer) status() (belief limit.Belief, fallback bool) {
	if p.fallback != nil {
		return p.fallback.Belief(), true
	}
	return p.view.Belief(), false
}

func (p *sharedPacer) quiesce() func() {
	e := p.exchange
	if e == nil {
		return func() {}
	}
	return func() {
		// Let a last pause reach the others, but do not wait on a dead store.
		timeout := time.NewTimer(storeTimeout)
		defer timeout.Stop()
		for ; e != nil; e = e.next {
			select {
			case <-e.done:
			case <-timeout.C:
				e.cancel()
				return
			}
		}
	}
}
