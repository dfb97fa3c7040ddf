package supervisor

import (
	"time"

	"github.com/sluice-actors/sluice/internal/limit"
	"github.com/sluice-actors/sluice/internal/permit"
)

// pacerOwner is what a sharedPacer needs of the gate. All its methods but locked
// need the gate's lock.
type pacerOwner interface {
	// locked runs fn under that lock, and then grants the permits that are due.
	locked(fn func(now time.Time))
	// load counts the calls under the pacer's limit, demand the waiting ones by
	// tenant, and free how many more may be in flight.
	load() limit.Load
	demand() map[string]int
	free() int
	// pauseShared holds the calls under that limit for a pause found in the store.
	pauseShared(now, until time.Time)
	// adopt takes over another process's finding that a route is under the named
	// limit, or under the quota's if the name is "".
	adopt(now time.Time, route, limitName string)
	emit(permit.Event)
}

func (g *gate) locked(fn func(now time.Time)) {
	g.mu.Lock()
	defer g.unlock()
	now := time.Now()
	fn(now)
	g.lanes.WakeAll()
	g.dispatch(now, nil)
}

func (g *gate) load() limit.Load       { return limit.Load{InFlight: g.inFlight, Waiting: g.lanes.Len()} }
func (g *gate) demand() map[string]int { return g.lanes.Demand() }
func (g *gate) free() int              { return g.cfg.MaxInFlight - g.inFlight }

func (g *gate) pauseShared(now, until time.Time) {
	if until.Sub(g.pausedUntil) > timerSlack { // more than the error of the clocks
		g.stall(now)
		g.pause(now, until)
	}
}

func (*gate) adopt(time.Time, string, string) {}

func (g *gate) emit(event permit.Event) { g.events = append(g.events, event) }
