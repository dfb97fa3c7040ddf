package supervisor

import (
	"context"
	"crypto/rand"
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

	exchange *exchange // the one under way
	known    []byte    // the state last seen, to restore a store that lost it
	rate     float64   // in that state
	slow     int       // trips in a row
	fallback *schedule // set while the store is lost
}

type exchange struct {
	cancel context.CancelFunc
	done   chan struct{}
}

func newLessee(g *gate) *lessee {
	return &lessee{gate: g, id: rand.Text()[:12], news: newsOfNothing, tenants: map[string][]time.Time{}}
}

func (l *lessee) readyAt(now time.Time, inFlight int) time.Time {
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
		return l.fallback.readyAt(now, inFlight)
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
func (l *lessee) take(at time.Time, tenant string, inFlight int) permit.Stamp {
	if held := l.tenants[tenant]; len(held) > 1 {
		l.tenants[tenant] = held[1:]
	} else {
		delete(l.tenants, tenant)
	}
	if l.fallback != nil {
		stamp := l.fallback.take(at, tenant, inFlight)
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

func (l *lessee) status() (rate float64, fallback bool) {
	if l.fallback != nil {
		rate, _ = l.fallback.status()
		return rate, true
	}
	return l.rate, false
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
		if now.Sub(l.asked) >= storePatience {
			return // a store this slow is no use
		}
		l.fallback = nil
		g.events = append(g.events, permit.Event{Kind: permit.StoreRejoined})
	}
	l.rate, _ = state.status()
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
