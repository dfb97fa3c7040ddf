package supervisor

import (
	"time"

	"github.com/sluice-actors/sluice/internal/limit"
	"github.com/sluice-actors/sluice/internal/permit"
)

// pacerOwner is what a sharedPacer needs of its limiter. All its methods but locked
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

func (l *limiter) locked(fn func(now time.Time)) {
	g := l.gate
	g.mu.Lock()
	defer g.unlock()
	now := time.Now()
	fn(now)
	g.lanes.WakeAll()
	g.dispatch(now, nil)
}

func (l *limiter) demand() map[string]int {
	return l.gate.lanes.Demand(func(k track) bool { return l == l.gate.host || l == k.route.own })
}

func (l *limiter) free() int { return max(0, l.gate.slots.most-l.gate.slots.at(0).calls) }

func (l *limiter) pauseShared(now, until time.Time) {
	if until.Sub(l.pausedUntil) > timerSlack { // more than the error of the clocks
		l.stall(now)
		l.pause(now, until)
	}
}

func (l *limiter) adopt(now time.Time, route, limitName string) { l.gate.adopt(now, route, limitName) }

func (l *limiter) emit(event permit.Event) { l.gate.emit(event) }
