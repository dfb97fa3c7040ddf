// Package lanes decides which waiting call goes next. It reads no clock.
//
// Nested calls go first, the deepest before the others. Then priority decides,
// without starving the lower ones. Within a priority tenants take turns, and
// within a tenant's turn its tracks do. A retry goes behind its tenant's untried
// work that was waiting before it.
//
// A track is the calls that the same things hold back, such as those of one
// route. One that is held back holds back no other, and costs the same to pass
// over however many tenants wait in it.
package lanes

import (
	"time"

	"github.com/sluice-actors/sluice/internal/agenda"
	"github.com/sluice-actors/sluice/internal/list"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

// How many permits in a row a priority may take while a lower one waits.
const (
	highStreak   = 8
	normalStreak = 4
)

// Track names a track.
type Track interface {
	comparable
	// Retries reports whether the calls in the track have failed before.
	Retries() bool
}

// Rules says which calls may go at one instant. It must not change the Lanes.
type Rules[K Track, T any] interface {
	// Open reports whether a call of the track at that depth could go.
	Open(track K, depth int) bool
	// TenantReadyAt returns the time until which to pass over a tenant.
	TenantReadyAt(tenant string) time.Time
	// Take gives the call its permit, or reports that its track has to wait.
	Take(call T, class permit.Class) bool
}

// Lanes holds the waiting calls. The zero value is empty.
type Lanes[K Track, T any] struct {
	tenants map[permit.Class]*tenant[K, T]
	lanes   map[laneKey[K]]*lane[K, T]
	active  list.List[*lane[K, T]]       // those with a queue, least recently served first
	resting agenda.Agenda[*tenant[K, T]] // those over their rate, whose queues are in no lane

	waiting            int
	clock              uint64 // orders arrivals, turns and runs of Serve
	highRun, normalRun int
}

// Len returns the number of calls waiting.
func (l *Lanes[K, T]) Len() int { return l.waiting }

// Serve removes and returns the first call that the rules take.
func (l *Lanes[K, T]) Serve(now time.Time, rules Rules[K, T]) (call T, ok bool) {
	l.wake(now)
	run := l.tick()
	for {
		front, waits := l.survey(now, run, rules)
		q := front[l.choose(waits)-messages.Low].best()
		if q == nil {
			return call, false
		}
		e := q.places.Front().entry
		if q.lane.passed = run; rules.Take(e.Value, q.tenant.class) {
			l.served(q, waits)
			l.Remove(e)
			return e.Value, true
		}
	}
}

// WakeAt returns when a tenant that was passed over is next ready, or zero.
func (l *Lanes[K, T]) WakeAt() time.Time { return l.resting.Next() }

// WakeAll makes Serve ask again about every tenant that it passed over.
func (l *Lanes[K, T]) WakeAll() {
	for at := l.WakeAt(); !at.IsZero(); at = l.WakeAt() {
		l.wake(at)
	}
}

// Demand counts each tenant's calls in the tracks that match.
func (l *Lanes[K, T]) Demand(match func(K) bool) map[string]int {
	demand := map[string]int{}
	for class, t := range l.tenants {
		for _, q := range t.queues {
			if match(q.track) {
				demand[class.Tenant] += q.size
			}
		}
	}
	return demand
}

// priorities has a value for each priority, from Low up.
type priorities[T any] [3]T

// survey finds who is in front at each priority, among the deepest calls that
// could go, and at which priorities any such call waits.
func (l *Lanes[K, T]) survey(now time.Time, run uint64, rules Rules[K, T]) (front priorities[candidates[K, T]], waits priorities[bool]) {
	depth := 0
	for lane := range l.active.All() {
		if lane.passed == run || lane.depth < depth || !rules.Open(lane.track, lane.depth) {
			continue
		}
		q := l.firstReady(now, lane, rules)
		if q == nil {
			continue
		}
		if lane.depth > depth {
			depth, front, waits = lane.depth, priorities[candidates[K, T]]{}, priorities[bool]{}
		}
		front[lane.priority-messages.Low].consider(q)
		waits[lane.priority-messages.Low] = true
	}
	return front, waits
}

// firstReady returns the first queue of a lane whose tenant is within its rate,
// and puts the tenants before it to rest.
func (l *Lanes[K, T]) firstReady(now time.Time, lane *lane[K, T], rules Rules[K, T]) *queue[K, T] {
	for q := lane.queues.Front(); q != nil; q = lane.queues.Front() {
		ready := rules.TenantReadyAt(q.tenant.class.Tenant)
		if !ready.After(now) {
			return q
		}
		l.resting.Set(&q.tenant.rest, ready)
		for _, q := range q.tenant.queues {
			q.lane.queues.Remove(&q.turn)
		}
	}
	return nil
}

func (l *Lanes[K, T]) wake(now time.Time) {
	for t, ok := l.resting.Pop(now); ok; t, ok = l.resting.Pop(now) {
		t.turn = l.tick()
		for _, q := range t.queues {
			q.lane.queues.PushBack(&q.turn)
		}
	}
}

// choose returns the priority whose turn it is.
func (l *Lanes[K, T]) choose(waits priorities[bool]) messages.Priority {
	low, normal, high := waits[0], waits[1], waits[2]
	switch {
	case high && (l.highRun < highStreak || !normal && !low):
		return messages.High
	case normal && (l.normalRun < normalStreak || !low):
		return messages.Normal
	}
	return messages.Low
}

// served sends q's tenant, and its lane, to the back.
func (l *Lanes[K, T]) served(q *queue[K, T], waits priorities[bool]) {
	q.tenant.turn = l.tick()
	for _, q := range q.tenant.queues {
		q.lane.queues.Remove(&q.turn)
		q.lane.queues.PushBack(&q.turn)
	}
	l.active.Remove(&q.lane.node)
	l.active.PushBack(&q.lane.node)

	switch low, normal := waits[0], waits[1]; q.lane.priority {
	case messages.High:
		if normal || low {
			l.highRun++
		}
	case messages.Normal:
		if l.highRun = 0; low {
			l.normalRun++
		}
	case messages.Low:
		l.highRun, l.normalRun = 0, 0
	}
}

func (l *Lanes[K, T]) tick() uint64 {
	l.clock++
	return l.clock
}

// candidates are the queues that could be served of the tenant that has waited
// longest for its turn.
type candidates[K Track, T any] struct {
	tenant        *tenant[K, T]
	untried       *queue[K, T] // in the lane that was served least recently
	retry         *queue[K, T] // with the oldest retry
	oldestUntried uint64
}

// consider must be given queues in the order of their lanes.
func (c *candidates[K, T]) consider(q *queue[K, T]) {
	if c.tenant == nil || q.tenant.turn < c.tenant.turn {
		*c = candidates[K, T]{tenant: q.tenant}
	}
	switch {
	case q.tenant != c.tenant:
	case q.track.Retries():
		if c.retry == nil || q.arrival() < c.retry.arrival() {
			c.retry = q
		}
	case c.untried == nil:
		c.untried, c.oldestUntried = q, q.arrival()
	default:
		c.oldestUntried = min(c.oldestUntried, q.arrival())
	}
}

func (c *candidates[K, T]) best() *queue[K, T] {
	if c.untried == nil || c.retry != nil && c.retry.arrival() < c.oldestUntried {
		return c.retry
	}
	return c.untried
}
