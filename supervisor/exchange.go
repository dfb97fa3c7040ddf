package supervisor

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/lease"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

const (
	// storeTimeout is how long calls wait for the store before going without.
	storeTimeout = 500 * time.Millisecond
	// An exchange is two trips, so leases cannot follow each other without a gap
	// if a trip takes over slowTrip. After maxSlowTrips in a row the store is no use.
	slowTrip, maxSlowTrips = lease.Span * 6 / 10, 3
	// storeRetry is how often a store that was lost is tried again.
	storeRetry = time.Second
)

var (
	errStoreSlow    = errors.New("supervisor: the store did not answer in time")
	errStoreSkipped = errors.New("supervisor: the store's Update did not call its function")
)

// exchange is one Update of the store, which hands in a report and brings back a
// lease. Its goroutine ends when Update returns.
type exchange struct {
	cancel context.CancelFunc
	done   chan struct{}
	next   *exchange // the one that it set off, to be read after done

	request   lease.Request
	report    lease.Report
	lastSeen  []byte
	lastClock lease.Clock
}

// reply is the result of an exchange that the store completed.
type reply struct {
	lease lease.Lease
	state *lease.State
	saved []byte // that state, encoded
	clock lease.Clock
	trip  time.Duration // of the first read
}

// sync starts an exchange unless one is under way, and returns when to stop
// waiting for it. If that time has come, it falls back.
func (p *sharedPacer) sync(now time.Time) time.Time {
	if p.exchange == nil {
		ctx, cancel := context.WithTimeout(context.Background(), storeTimeout)
		e := &exchange{
			cancel: cancel, done: make(chan struct{}),
			request: p.nextRequest(now), report: p.report, lastSeen: p.lastSeen, lastClock: p.clock,
		}
		p.exchange, p.askedAt, p.held.Due = e, now, time.Time{}
		p.report, p.urgent, p.cutShort, p.wanted, p.used = lease.Report{Member: p.member}, false, false, false, 0
		go func() {
			defer close(e.done)
			defer cancel()
			r, err := p.update(ctx, e)
			p.owner.locked(func(now time.Time) {
				p.finish(now, r, err)
				e.next = p.exchange
			})
		}()
	}
	deadline := p.askedAt.Add(storeTimeout)
	if !now.Before(deadline) {
		p.fallBack(now, errStoreSlow)
	}
	return deadline
}

func (p *sharedPacer) syncIfUrgent(now time.Time) {
	if p.urgent && p.fallback == nil {
		p.sync(now)
	}
}

// nextRequest sizes the next lease by what is waiting and what was used lately.
func (p *sharedPacer) nextRequest(now time.Time) lease.Request {
	r := lease.Request{Member: p.member, Load: p.owner.load(), Trip: p.trip, Tenants: map[string]int{}}
	if p.fallback != nil {
		r.AloneFor = max(time.Nanosecond, now.Sub(p.lostAt))
		return r
	}
	r.Load.InFlight += len(p.held.Permits)
	r.Load.Waiting = max(0, r.Load.Waiting-len(p.held.Permits))
	if p.cutShort && !p.wentFirst {
		r.First, p.wentFirst = true, true
	}
	waiting := p.readyTickets(now, r.Tenants) - len(p.held.Permits)
	if waiting <= 0 {
		return r
	}
	usedInSpan := min(2*p.used, int(float64(p.used)*float64(lease.Span)/float64(max(1, now.Sub(p.askedAt)))))
	r.Permits = max(1, min(waiting, p.owner.free()), usedInSpan)
	if p.leaseLimit > 0 {
		r.Permits = min(r.Permits, p.leaseLimit)
	}
	r.More = waiting > r.Permits
	usable := min(waiting, p.owner.free()-len(p.held.Permits))
	if p.wanted {
		usable = max(1, usable) // a nested call needs no free place
	}
	r.Ahead = r.Permits - min(max(0, usable), r.Permits)
	return r
}

// readyTickets counts the waiting tickets that no tenant's ceiling holds back
// for more than a lease. It notes in wanted the tenants that need more permits.
func (p *sharedPacer) readyTickets(now time.Time, wanted map[string]int) (ready int) {
	demand := p.owner.demand()
	// A permit still to come is kept without demand. Otherwise callers that give
	// up would each book a new one, ever further ahead.
	maps.DeleteFunc(p.held.Tenants, func(tenant string, held []time.Time) bool {
		return demand[tenant] == 0 && now.Sub(held[len(held)-1]) > lease.Span
	})
	for tenant, tickets := range demand {
		if p.ceilings.RateOf(tenant) > 0 {
			held := p.held.Tenants[tenant]
			if len(held) == 0 {
				wanted[tenant] = tickets
			}
			due := slices.IndexFunc(held, func(at time.Time) bool { return at.Sub(now) > lease.Span })
			if due < 0 {
				due = len(held)
			}
			tickets = min(tickets, due)
		}
		ready += tickets
	}
	return ready
}

// update runs an exchange at the store. It holds no lock, and reads only those
// fields of p that never change.
func (p *sharedPacer) update(ctx context.Context, e *exchange) (r reply, err error) {
	began := time.Now()
	guard.Run(func() {
		err = p.store.Update(ctx, p.key, func(stored []byte, now time.Time) (_ []byte, err error) {
			if r.state == nil {
				r.trip = time.Since(began)
			}
			r.clock = lease.Clock{Store: now.Round(0), Local: time.Now()}
			r.state = lease.Decode(p.ceilings, stored, e.lastSeen)
			r.state.FollowClock(p.member, e.lastClock, r.clock)
			r.state.Apply(e.report, r.clock)
			r.lease = r.state.Grant(r.clock.Store, e.request)
			r.saved, err = json.Marshal(r.state)
			return r.saved, err
		})
	}, func(crash *messages.PanicError) { err = crash })
	if err == nil && r.state == nil {
		err = errStoreSkipped
	}
	return r, err
}

// finish ends the exchange under way.
func (p *sharedPacer) finish(now time.Time, r reply, err error) {
	sent := p.exchange.report
	p.exchange = nil
	if err != nil {
		p.report.KeepFrom(sent)
		p.fallBack(now, err)
		return
	}
	p.lastSeen, p.clock, p.view = r.saved, r.clock, r.state
	forgotten := p.view.Forgets > p.told.forgets && !sent.Forget
	p.told.forgets = p.view.Forgets
	p.view.Apply(p.report, p.clock)
	p.passOnFindings(now, forgotten)
	p.trip = r.trip
	if p.slowTrips++; r.trip <= slowTrip {
		p.slowTrips = 0
	}
	switch {
	case p.slowTrips >= maxSlowTrips:
		p.fallBack(now, errStoreSlow)
	case p.fallback == nil:
		p.accept(now, r.lease)
	case p.slowTrips > 0 || now.Sub(p.askedAt) >= storeTimeout:
		p.fallBack(now, errStoreSlow) // too slow to rejoin on
	default:
		p.fallback, p.urgent = nil, true // the others still set its share aside
		p.owner.emit(permit.Event{Kind: permit.StoreRejoined})
		p.accept(now, r.lease)
	}
}

// accept takes up a lease, and any pause.
func (p *sharedPacer) accept(now time.Time, got lease.Lease) {
	h, local := &p.held, p.clock.ToLocal
	h.Due, h.Cap, h.CapDue, h.Exact = local(got.Due), got.Cap, local(got.CapDue), got.Exact
	if until := local(p.view.Learner.PausedUntil); until.After(now) {
		h.Permits = slices.DeleteFunc(h.Permits, func(stamp permit.Stamp) bool { return stamp.At.Before(until) })
		p.owner.pauseShared(now, until, local(p.view.NamedUntil))
	}
	for _, stamp := range got.Permits {
		// A permit that the trip to the store made late is still a whole one.
		stamp.At = instant.Later(local(stamp.At), now)
		h.Permits = append(h.Permits, stamp)
	}
	for tenant, times := range got.Tenants {
		for _, at := range times {
			h.Tenants[tenant] = append(h.Tenants[tenant], local(at))
		}
	}
	if p.cutShort { // by a refusal since the exchange began
		p.dropPermits()
	}
	p.syncIfUrgent(now)
}

// fallBack goes on alone, at this process's share of the last known rate.
func (p *sharedPacer) fallBack(now time.Time, cause error) {
	p.held = lease.Lease{Tenants: p.held.Tenants, Due: now.Add(storeRetry)}
	if p.fallback != nil {
		return
	}
	p.fallback, p.lostAt = &schedule{lease.Decode(p.ceilings, p.lastSeen, nil).Alone(p.clock)}, now
	p.report.Calls, p.report.Unused, p.report.Unpaced, p.report.Refused, p.cutShort = nil, nil, nil, nil, false
	p.owner.emit(permit.Event{Kind: permit.StoreLost, Err: cause})
}
