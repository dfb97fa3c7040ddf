package supervisor

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

const (
	// storePatience is how long calls wait for the store before going without.
	storePatience = 500 * time.Millisecond
	// An exchange is two trips, so leases cannot follow each other without a gap
	// if a trip takes over slowTrip. After slowTrips in a row the store is no use.
	slowTrip, slowTrips = leaseSpan * 6 / 10, 3
	// storeRetry is how often a store that was lost is tried again.
	storeRetry = time.Second
)

var errStoreSlow = errors.New("supervisor: the store did not answer in time")

// exchange is one visit of a lessee to its store: it tells its news, and asks
// for a lease.
type exchange struct {
	cancel context.CancelFunc
	done   chan struct{}
}

// consult starts an exchange unless one is under way, and returns when to stop
// waiting for it. If that time has come, it falls back.
func (l *lessee) consult(now time.Time) time.Time {
	if l.exchange == nil {
		ask, news := l.ask(now), l.news
		l.news, l.used, l.asked, l.due = newsOfNothing, 0, now, time.Time{}
		ctx, cancel := context.WithTimeout(context.Background(), storePatience)
		l.exchange = &exchange{cancel, make(chan struct{})}
		go l.talk(ctx, l.exchange, ask, news, l.known)
	}
	deadline := l.asked.Add(storePatience)
	if !now.Before(deadline) {
		l.fallBack(now, errStoreSlow)
	}
	return deadline
}

var newsOfNothing = news{latency: -1}

// ask sizes the next lease by what is waiting and what was used lately.
func (l *lessee) ask(now time.Time) ask {
	g := l.gate
	a := ask{member: l.id, inFlight: g.inFlight, tenants: map[string]int{}}
	if len(l.news.refusals) > 0 && !l.wentFirst {
		a.first, l.wentFirst = true, true
	}
	demand, waiting := g.lanes.Demand(), 0
	// A slot still to come is kept without demand. Otherwise callers that give up
	// would each book a new one, ever further ahead.
	maps.DeleteFunc(l.tenants, func(tenant string, held []time.Time) bool {
		return demand[tenant] == 0 && now.Sub(held[len(held)-1]) > leaseSpan
	})
	for tenant, tickets := range demand {
		if g.cfg.tenantRate(tenant) > 0 {
			held := l.tenants[tenant]
			if len(held) == 0 {
				a.tenants[tenant] = tickets
			}
			due := slices.IndexFunc(held, func(at time.Time) bool { return at.Sub(now) > leaseSpan })
			if due < 0 {
				due = len(held)
			}
			tickets = min(tickets, due)
		}
		waiting += tickets
	}
	lately := min(2*l.used, int(float64(l.used)*float64(leaseSpan)/float64(max(1, now.Sub(l.asked)))))
	if waiting -= len(l.slots); waiting > 0 {
		a.permits = max(1, min(waiting, g.cfg.MaxInFlight-g.inFlight), lately)
		a.more = waiting > a.permits
	}
	return a
}

// talk is one exchange with the store. It ends when Update returns.
func (l *lessee) talk(ctx context.Context, e *exchange, a ask, n news, known []byte) {
	defer close(e.done)
	defer e.cancel()
	var (
		g     = l.gate
		state *shared
		got   lease
		skew  time.Duration
		trip  time.Duration
		began = time.Now()
		saved []byte
		err   error
	)
	guard.Run(func() {
		err = g.cfg.Store.Update(ctx, g.cfg.Name, func(stored []byte, now time.Time) ([]byte, error) {
			if state == nil {
				trip = time.Since(began)
			}
			skew = now.Sub(time.Now().Round(0))
			state = decodeShared(&g.cfg, stored, known)
			state.hear(n, skew)
			got = state.lease(now, a)
			var err error
			saved, err = json.Marshal(state)
			return saved, err
		})
	}, func(crash *messages.PanicError) { err = crash })

	g.mu.Lock()
	defer g.unlock()
	now := time.Now()
	l.exchange = nil
	if l.slow++; trip <= slowTrip {
		l.slow = 0
	}
	switch {
	case err != nil:
		l.news.pausedUntil = later(l.news.pausedUntil, n.pausedUntil)
		l.fallBack(now, err)
	case state == nil:
		l.fallBack(now, errors.New("supervisor: the store's Update did not call its function"))
	case l.slow >= slowTrips || l.slow > 0 && l.fallback != nil:
		l.known = saved
		l.fallBack(now, errStoreSlow)
	case l.fallback != nil && now.Sub(l.asked) >= storePatience: // too late to rejoin on
		l.known = saved
	default:
		l.known = saved
		l.accept(now, state, got, skew)
	}
	g.lanes.WakeAll()
	g.dispatch(now, nil)
}

// accept takes up a lease from a store whose clock is ahead by skew.
func (l *lessee) accept(now time.Time, state *shared, got lease, skew time.Duration) {
	g := l.gate
	local := func(t time.Time) time.Time {
		if t.IsZero() {
			return t
		}
		return now.Add(t.Sub(now.Round(0).Add(skew))) // on the monotonic clock
	}
	if l.fallback != nil {
		l.fallback = nil
		g.events = append(g.events, permit.Event{Kind: permit.StoreRejoined})
	}
	l.belief = state.Belief()
	l.due = local(got.due)
	if until := local(state.Learner.PausedUntil); until.After(now) {
		l.slots = slices.DeleteFunc(l.slots, func(slot permit.Stamp) bool { return slot.At.Before(until) })
		if until.Sub(g.pausedUntil) > timerSlack { // more than the error of the clocks
			g.stall(now)
			g.pause(now, until)
		}
	}
	for _, slot := range got.slots {
		// A slot that the trip to the store made late is still a whole one.
		l.slots = append(l.slots, permit.Stamp{At: later(local(slot.At), now), Serial: slot.Serial})
	}
	for tenant, slots := range got.tenants {
		for _, at := range slots {
			l.tenants[tenant] = append(l.tenants[tenant], local(at))
		}
	}
	if l.urgent() {
		l.dropSlots()
		l.consult(now)
	}
}

// fallBack goes on alone, at this process's share of the last known rate.
func (l *lessee) fallBack(now time.Time, cause error) {
	l.due = now.Add(storeRetry)
	if l.fallback != nil {
		return
	}
	g := l.gate
	l.fallback = decodeShared(&g.cfg, l.known).share()
	l.slots, l.news.refusals, l.news.unused = nil, nil, 0
	g.events = append(g.events, permit.Event{Kind: permit.StoreLost, Err: cause})
}
