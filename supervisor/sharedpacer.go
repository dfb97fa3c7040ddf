package supervisor

import (
	"crypto/rand"
	"time"

	"github.com/sluice-actors/sluice/internal/lease"
	"github.com/sluice-actors/sluice/internal/limit"
	"github.com/sluice-actors/sluice/internal/permit"
)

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
	used     int  // permits since askedAt
	// wentFirst is set from a jump to the head of the line until a call gets
	// through, so that a process that is always refused cannot hold that place.
	wentFirst bool

	exchange  *exchange // the one under way
	askedAt   time.Time // when the latest began
	slowTrips int       // in a row

	// lastSeen is the state as this process last wrote it, at clock. view is that
	// state with the report applied, which shows at once what a call has taught.
	lastSeen []byte
	clock    lease.Clock
	view     *lease.State
	// ownPause is the end of the latest pause that this process had a part in.
	ownPause time.Time
	routes   map[string]string // the limits of routes that the owner knows to be shared

	// fallback is set from lostAt until the store is back.
	fallback *schedule
	lostAt   time.Time
}

func newSharedPacer(owner pacerOwner, store Store, key string, ceilings limit.Config) *sharedPacer {
	return &sharedPacer{
		owner: owner, store: store, key: key, ceilings: ceilings, member: rand.Text()[:12],
		held: lease.Lease{Tenants: map[string][]time.Time{}}, view: lease.Decode(ceilings, nil, nil),
	}
}

func (p *sharedPacer) readyAt(now time.Time, load limit.Load) time.Time {
	h := &p.held
	for len(h.Permits) > 0 && now.Sub(h.Permits[0].At) > lease.Span {
		p.report.Unused, h.Permits = append(p.report.Unused, h.Permits[0]), h.Permits[1:]
	}
	atCap := p.capped() && load.InFlight >= h.Cap
	next := sooner(h.Due, h.CapDue)
	if ranOut := len(h.Permits) == 0 && h.Due.IsZero() && !atCap; ranOut || !next.IsZero() && !now.Before(next) {
		next = p.sync(now)
	}
	switch {
	case p.fallback != nil:
		return p.fallback.readyAt(now, load)
	case len(h.Permits) > 0 && !atCap:
		return sooner(h.Permits[0].At, next)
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
	stamp.At, stamp.Beside = at, load.InFlight+p.held.Others.InFlight
	p.held.Permits = p.held.Permits[1:]
	p.used++
	return stamp
}

// record returns no pause of the shared schedule. The next exchange brings that.
func (p *sharedPacer) record(now time.Time, stamp permit.Stamp, outcome permit.Outcome) time.Time {
	if outcome.After > 0 {
		p.report.PausedUntil, p.urgent = later(p.report.PausedUntil, now.Add(outcome.After)), true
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
	p.report.Calls = append(p.report.Calls, lease.Call{Stamp: stamp, Ended: now, Outcome: outcome})
	before := p.view.Belief()
	stamp.At = p.clock.ToStore(stamp.At)
	pausedUntil := p.clock.ToLocal(p.view.Record(p.clock.ToStore(now), stamp, outcome))
	after := p.view.Belief()

	switch {
	case refused(outcome):
		p.urgent = true
		if pausedUntil.After(now) || after.Pace != before.Pace || after.Concurrency != before.Concurrency {
			p.cutShort = true
			p.dropPermits()
		}
	case outcome.Result != permit.Void:
		p.wentFirst = false
	}
	// The others wait for a limit of a new kind, and for a part of the cap that
	// this process no longer needs.
	p.urgent = p.urgent || after.Kind != before.Kind || p.capped() && p.owner.load().Waiting == 0
}

// refused reports whether a limit may have refused the call.
func refused(o permit.Outcome) bool {
	return o.Result == permit.Throttled || o.Signals.MaybeLimit || o.After > 0
}

func (p *sharedPacer) dropPermits() {
	p.report.Unused, p.held.Permits = append(p.report.Unused, p.held.Permits...), nil
}

// takeUnpaced judges the ceilings by the view, and has the store charge them
// afterwards. Only a process that had a part in a pause may call during it.
func (p *sharedPacer) takeUnpaced(now time.Time, tenant string) time.Time {
	if p.fallback != nil {
		return p.fallback.takeUnpaced(now, tenant)
	}
	if p.lastSeen == nil {
		return p.sync(now)
	}
	if until := p.sharedPause(); until.After(now) && until.Sub(p.ownPause) > lease.Span && !p.reportsRefusal() {
		return until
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

func (p *sharedPacer) sharedPause() time.Time { return p.clock.ToLocal(p.view.Learner.PausedUntil) }

// reportsRefusal reports whether the store has yet to confirm a refusal.
func (p *sharedPacer) reportsRefusal() bool {
	return hasRefusal(p.report) || p.exchange != nil && hasRefusal(p.exchange.report)
}

func (p *sharedPacer) forget(now time.Time) {
	if p.fallback != nil {
		p.fallback.forget(now)
	}
	p.view.Forget()
	p.report.Forget, p.report.Calls, p.report.PausedUntil, p.urgent = true, nil, time.Time{}, true
	p.syncIfUrgent(now)
}

// publish tells the other processes which limit a route is under.
func (p *sharedPacer) publish(now time.Time, route, limitName string) {
	if p.routes[route] == limitName {
		return
	}
	if p.report.Routes == nil {
		p.report.Routes = map[string]string{}
	}
	if p.routes == nil {
		p.routes = map[string]string{}
	}
	p.routes[route], p.report.Routes[route], p.urgent = limitName, limitName, true
	p.syncIfUrgent(now)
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
		select {
		case <-e.done:
		case <-timeout.C:
			e.cancel()
		}
	}
}
