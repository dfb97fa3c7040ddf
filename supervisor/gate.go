package supervisor

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice-actors/sluice/internal/agenda"
	"github.com/sluice-actors/sluice/internal/blame"
	"github.com/sluice-actors/sluice/internal/breaker"
	"github.com/sluice-actors/sluice/internal/lanes"
	"github.com/sluice-actors/sluice/internal/list"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

// gate implements permit.Gate. None of its exported methods waits for anything
// but mu, and all the others need mu.
//
// dispatch.go decides when a waiting call goes, review.go when it stops waiting,
// outcome.go what the end of a call teaches, blame.go what a refusal is put down to,
// and scope.go which routes share a limit.
type gate struct {
	cfg     QuotaConfig
	tripped atomic.Int32 // batchers' circuits that are not closed; spares Admit the lock

	mu sync.Mutex

	// The calls.
	lanes      lanes.Lanes[track, *claim]
	waiting    list.List[*claim] // those in the lanes, oldest first
	slots      slots
	spare      []*claim  // for reuse
	calls      int64     // the serial of the latest
	creditedAt time.Time // when creditUnrefused last looked at them

	// What is known of the API, from the widest scope to the narrowest.
	host         *limiter
	outage       breaker.Outage // of a transport's whole host
	accepted     int64          // the latest call that was accepted
	answerAt     time.Time      // of the latest answer
	answered     time.Time      // when the latest call that was answered began
	backAt       time.Time      // when the latest outage of the host ended
	doubtedUntil time.Time      // the end of a named wait that may not be the whole host's
	earlyPasses  int            // trials that got through long before it ends
	limiters     map[string]*limiter
	routes       map[routeKey]*route
	members      blame.Members
	retries      retries

	// The timer is set only while calls wait.
	timer   *time.Timer
	wakeAt  time.Time
	reviews agenda.Agenda[*claim]
	sweepAt time.Time // when to review every waiting call, or zero
	round   round

	watchers map[*func(permit.Event)]struct{}
	events   []permit.Event // for unlock to send
}

// newGate takes the configuration with its defaults, and as the user gave it.
func newGate(cfg, given QuotaConfig) *gate {
	g := &gate{
		cfg:      cfg,
		slots:    slots{most: cfg.MaxInFlight, soft: given.MaxInFlight == 0},
		retries:  newRetries(cfg.RetryBudget, given.RetryBudget == 0),
		limiters: map[string]*limiter{},
		routes:   map[routeKey]*route{},
		watchers: map[*func(permit.Event)]struct{}{},
	}
	g.host = g.newLimiter("")
	return g
}

// emit has unlock tell the watchers of an event.
func (g *gate) emit(event permit.Event) { g.events = append(g.events, event) }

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
		var waits []func()
		if len(g.watchers) == 0 {
			waits = append(waits, g.host.pacer.quiesce())
			for _, l := range g.limiters {
				waits = append(waits, l.pacer.quiesce())
			}
		}
		g.mu.Unlock()
		for _, wait := range waits {
			wait()
		}
	}
}

func (g *gate) Admit(target permit.Target, deadline time.Time) error {
	if deadline.IsZero() && g.tripped.Load() == 0 {
		return nil
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	r := g.route(now, target)
	if r.breaker.State(now) == breaker.Open {
		return refuse(messages.ErrCircuitOpen, r.fault)
	}
	return g.reachable(now, r, deadline)
}

func (g *gate) Reachable(target permit.Target, deadline time.Time) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	return g.reachable(now, g.route(now, target), deadline)
}

func (g *gate) Acquire(t *permit.Ticket, class permit.Class) bool {
	g.mu.Lock()
	defer g.unlock()
	now := time.Now()
	c := g.newClaim(now, t)
	stage, next, err := g.judge(now, c)
	if err != nil {
		g.discard(c)
		t.Holder.Refused(err)
		return false
	}
	if c.stage = stage; g.lanes.Len() == 0 && g.grantAtOnce(now, c, class) {
		return true
	}
	g.enqueue(c, class, next)
	g.dispatch(now, t)
	return claimOf(t).held()
}

func (g *gate) Join(t *permit.Ticket, class permit.Class) {
	g.mu.Lock()
	defer g.unlock()
	if c := claimOf(t); c.waits() {
		g.lanes.Join(&c.entry, class)
		g.dispatch(time.Now(), nil)
	}
}

func (g *gate) Cancel(t *permit.Ticket) {
	g.mu.Lock()
	defer g.unlock()
	now := time.Now()
	if c := claimOf(t); c.waits() {
		g.withdraw(c)
	} else if c.held() {
		g.release(now, c, permit.Outcome{Result: permit.Void})
	}
	g.dispatch(now, nil)
}

func (g *gate) Begin(t *permit.Ticket) bool {
	g.mu.Lock()
	defer g.unlock()
	now, c := time.Now(), claimOf(t)
	if !g.pausedSinceGrant(now, c) {
		return true
	}
	g.release(now, c, permit.Outcome{Result: permit.Void})
	g.dispatch(now, nil)
	return false
}

func (g *gate) Finish(t *permit.Ticket, outcome permit.Outcome) (throttled bool) {
	g.mu.Lock()
	defer g.unlock()
	now := time.Now()
	throttled = g.release(now, claimOf(t), outcome)
	g.dispatch(now, nil)
	return throttled
}

func (g *gate) SpendRetry(t *permit.Ticket) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.spendRetry(time.Now(), t)
}
