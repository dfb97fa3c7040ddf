package supervisor

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

// gate implements permit.Gate. None of its methods waits for anything but mu.
type gate struct {
	cfg     QuotaConfig
	tripped atomic.Bool // the breaker is not closed; spares Admit the lock

	mu       sync.Mutex
	lanes    permit.Lanes
	pacer    pacer
	breaker  breaker
	budget   budget
	inFlight int

	pausedUntil  time.Time
	timePaused   time.Duration // up to pausedUntil
	stalledSince time.Time     // the first throttle since the API last accepted a call
	sweepAt      time.Time     // no ticket runs out of patience before it
	cause        error         // the last throttle or fault

	timer  *time.Timer // set only while tickets wait
	wakeAt time.Time
	paced  bool // the queue is waiting for the pacer and nothing else

	watchers map[*func(permit.Event)]struct{}
	events   []permit.Event // for unlock to send
}

func newGate(cfg QuotaConfig) *gate {
	g := &gate{
		cfg:      cfg,
		breaker:  breaker{faultsToOpen: cfg.BreakerFaults, successesToClose: cfg.BreakerSuccesses, cooldown: cfg.BreakerCooldown},
		budget:   budget{size: float64(cfg.RetryBudget)},
		watchers: map[*func(permit.Event)]struct{}{},
	}
	if cfg.Store == nil {
		g.pacer = newSchedule(&g.cfg)
	} else {
		g.pacer = newSharedPacer(g, cfg.Store, storeKey(cfg.Name, ""), ceilings(&cfg))
	}
	return g
}

// unlock releases mu, and then tells the watchers what happened under it.
func (g *gate) unlock() {
	if len(g.events) == 0 {
		g.mu.Unlock()
		return
	}
	events, watchers := g.events, slices.Collect(maps.Keys(g.watchers))
	g.events = nil
	g.mu.Unlock()
	for _, event := range events {
		for _, watch := range watchers {
			(*watch)(event)
		}
	}
}

func (g *gate) Watch(fn func(permit.Event)) (stop func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.watchers[&fn] = struct{}{}
	return func() {
		g.mu.Lock()
		delete(g.watchers, &fn)
		wait := func() {}
		if len(g.watchers) == 0 {
			wait = g.pacer.quiesce()
		}
		g.mu.Unlock()
		wait()
	}
}

func (g *gate) Admit(_ permit.Target, deadline time.Time) error {
	if deadline.IsZero() && !g.tripped.Load() {
		return nil
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	if g.breaker.state(now) == BreakerOpen {
		return g.refusal(messages.ErrCircuitOpen)
	}
	return g.reachable(now, deadline)
}

func (g *gate) Reachable(_ permit.Target, deadline time.Time) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.reachable(time.Now(), deadline)
}

func (g *gate) reachable(now, deadline time.Time) error {
	tooLate := func(earliest time.Time) bool { return earliest.After(now) && !earliest.Before(deadline) }
	switch {
	case deadline.IsZero():
	case tooLate(g.breaker.probeAt):
		return g.refusal(errOpenTooLong)
	case tooLate(later(g.pausedUntil, g.pacer.notBefore())):
		return g.refusal(errTooLate)
	}
	return nil
}

func (g *gate) Acquire(t *permit.Ticket, class permit.Class) bool {
	g.mu.Lock()
	defer g.unlock()
	now := time.Now()
	if err := g.hopeless(t, now); err != nil {
		t.Holder.Refused(err)
		return false
	}
	g.sweepAt = sooner(g.sweepAt, g.patienceEnd(t))
	g.lanes.Add(t, class)
	g.dispatch(now, t)
	return t.Held
}

func (g *gate) Join(t *permit.Ticket, class permit.Class) {
	g.mu.Lock()
	defer g.unlock()
	if t.Waiting() {
		g.lanes.Add(t, class)
		g.dispatch(time.Now(), nil)
	}
}

func (g *gate) Cancel(t *permit.Ticket) {
	g.mu.Lock()
	defer g.unlock()
	now := time.Now()
	if t.Waiting() {
		g.lanes.Remove(t)
	} else if t.Held {
		g.release(t, now, permit.Outcome{Result: permit.Void})
	}
	g.dispatch(now, nil)
}

func (g *gate) Begin(t *permit.Ticket) bool {
	g.mu.Lock()
	defer g.unlock()
	now := time.Now()
	if !now.Before(g.pausedUntil) {
		return true
	}
	g.release(t, now, permit.Outcome{Result: permit.Void})
	g.dispatch(now, nil)
	return false
}

func (g *gate) Finish(t *permit.Ticket, outcome permit.Outcome) (throttled bool) {
	g.mu.Lock()
	defer g.unlock()
	now := time.Now()
	g.release(t, now, outcome)
	g.dispatch(now, nil)
	return false
}

func (g *gate) SpendRetry(*permit.Ticket) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.budget.spend(time.Now())
}

// release takes back t's permit, and learns from how its call ended.
func (g *gate) release(t *permit.Ticket, now time.Time, outcome permit.Outcome) {
	t.Held = false
	g.inFlight--

	switch outcome.Result {
	case permit.Succeeded:
		g.budget.succeeded()
		g.stalledSince, g.sweepAt = time.Time{}, time.Time{}
		if g.breaker.state(now) == BreakerClosed && !now.Before(g.pausedUntil) {
			g.cause = nil
		}
	case permit.Declined:
		g.stalledSince, g.sweepAt = time.Time{}, time.Time{}
	case permit.Throttled:
		g.cause = attempt.Borrowed{Err: outcome.Err}
		g.stall(now)
	case permit.Faulted:
		g.cause = attempt.Borrowed{Err: outcome.Err}
	case permit.Void:
	}
	g.pause(now, g.pacer.record(now, t.Stamp, outcome))
	if outcome.After > 0 {
		g.stall(now)
		g.pause(now, now.Add(outcome.After))
	}

	opened, closed := g.breaker.record(now, outcome.Result, t.Probe)
	switch {
	case opened:
		g.tripped.Store(true)
		g.events = append(g.events, permit.Event{Kind: permit.BreakerOpened, Until: g.breaker.probeAt, Err: outcome.Err})
		g.sweep(now)
	case closed:
		g.tripped.Store(false)
		g.events = append(g.events, permit.Event{Kind: permit.BreakerClosed})
	}
}

// pause holds every call until then.
func (g *gate) pause(now, until time.Time) {
	from := later(now, g.pausedUntil)
	if !until.After(from) {
		return
	}
	kind := permit.Paused
	if g.pausedUntil.After(now) {
		kind = permit.PauseExtended
	}
	g.timePaused += until.Sub(from)
	g.pausedUntil = until
	g.events = append(g.events, permit.Event{Kind: kind, Until: until})
}
