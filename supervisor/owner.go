package supervisor

import (
	"time"

	"github.com/sluice-actors/sluice/internal/lease"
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
	// pauseShared holds the calls under that limit for a pause found in the store,
	// of which the server has named the part up to named.
	pauseShared(now, until, named time.Time)
	// forgetShared ends such a pause, as another process has found that the
	// refusals had a narrower cause.
	forgetShared(now time.Time)
	// refusedElsewhere takes in that another process had a call on a route refused,
	// and holdRoute that the server has named a wait for it.
	refusedElsewhere(now time.Time, route string)
	holdRoute(now time.Time, route string, until time.Time)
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

func (l *limiter) pauseShared(now, until, named time.Time) {
	if named.Sub(l.namedUntil) > timerSlack { // more than the error of the clocks
		l.namedUntil = named
	}
	if until.Sub(l.pausedUntil) > timerSlack {
		l.stall(now)
		l.pause(now, until)
	}
}

func (l *limiter) forgetShared(now time.Time) {
	l.scope.Reset()
	l.liftPause(now)
}

func (l *limiter) refusedElsewhere(now time.Time, route string) {
	if route == lease.AllRoutes {
		l.scope.Share()
	} else if r := l.transportRoute(now, route); l.gate.limiterOf(r) == l {
		l.scope.Refused(now, time.Time{}, r.name) // this process's mix of routes gives no odds
	}
}

func (l *limiter) holdRoute(now time.Time, route string, until time.Time) {
	if r := l.transportRoute(now, route); r.name == route && until.Sub(r.namedUntil) > timerSlack {
		r.namedUntil = until
	}
}

func (l *limiter) transportRoute(now time.Time, name string) *route {
	return l.gate.route(now, permit.Target{Route: name, Transport: true})
}

// shareRefusal tells any other processes on which route l has refused a call, so
// that one with calls on other routes can find out the limit's scope.
func (l *limiter) shareRefusal(now time.Time, r *route, outcome permit.Outcome) {
	shared, ok := l.pacer.(*sharedPacer)
	if !ok {
		return
	}
	name, until := r.name, time.Time{}
	if !r.transport || outcome.Signals.Global {
		name = lease.AllRoutes
	} else if outcome.After > 0 {
		until = now.Add(outcome.After)
	}
	shared.noteRefusal(name, until)
}

// watchSharedPause returns when to look whether another process has lifted l's
// pause, or zero if there are no others.
func (l *limiter) watchSharedPause(now time.Time) time.Time {
	if shared, ok := l.pacer.(*sharedPacer); ok {
		return shared.poll(now)
	}
	return time.Time{}
}

func (l *limiter) adopt(now time.Time, route, limitName string) { l.gate.adopt(now, route, limitName) }

func (l *limiter) emit(event permit.Event) { l.gate.emit(event) }
