package lanes

import (
	"slices"

	"github.com/sluice-actors/sluice/internal/agenda"
	"github.com/sluice-actors/sluice/internal/list"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

// Entry is a call's standing in the Lanes. It must not be copied while it waits.
type Entry[K Track, T any] struct {
	Value T

	arrival uint64      // 0 for one that was put ahead
	first   place[K, T] // most entries have no other
	others  map[permit.Class]*place[K, T]
}

// Waiting reports whether e is in the lanes.
func (e *Entry[K, T]) Waiting() bool { return e.first.queue != nil }

type place[K Track, T any] struct {
	node  list.Node[*place[K, T]]
	entry *Entry[K, T]
	queue *queue[K, T]
}

// queue holds the calls of one class in one track. Like a tenant and a lane, it
// exists only while it has some.
type queue[K Track, T any] struct {
	track  K
	tenant *tenant[K, T]
	lane   *lane[K, T]
	turn   list.Node[*queue[K, T]] // in the lane, unless the tenant rests
	places list.List[*place[K, T]]
	size   int
}

func (q *queue[K, T]) arrival() uint64 { return q.places.Front().entry.arrival }

// tenant holds the queues of one class.
type tenant[K Track, T any] struct {
	class  permit.Class
	queues []*queue[K, T]
	turn   uint64 // when it last went to the back
	rest   agenda.Entry[*tenant[K, T]]
}

// lane holds the queues of one track at one priority and depth.
type lane[K Track, T any] struct {
	laneKey[K]
	node   list.Node[*lane[K, T]]
	queues list.List[*queue[K, T]] // next first
	size   int                     // counts those of resting tenants too
	passed uint64                  // the run of Serve that found it has to wait
}

type laneKey[K Track] struct {
	track    K
	priority messages.Priority
	depth    int
}

// Add puts e, which must not be waiting, in a track among class: at the back,
// or ahead of the others.
func (l *Lanes[K, T]) Add(e *Entry[K, T], track K, class permit.Class, ahead bool) {
	l.waiting++
	if e.arrival = 0; !ahead {
		e.arrival = l.tick()
	}
	l.occupy(&e.first, e, track, class)
}

// Join gives e, which must be waiting, a place among class as well. A call that
// serves several classes leaves with the first of them that has its turn.
func (l *Lanes[K, T]) Join(e *Entry[K, T], class permit.Class) {
	if e.first.queue.tenant.class == class || e.others[class] != nil {
		return
	}
	if e.others == nil {
		e.others = map[permit.Class]*place[K, T]{}
	}
	e.others[class] = new(place[K, T])
	l.occupy(e.others[class], e, e.first.queue.track, class)
}

// Move puts e, which must be waiting, in a track as Add does, in all its classes.
func (l *Lanes[K, T]) Move(e *Entry[K, T], track K, ahead bool) {
	class, others := e.first.queue.tenant.class, e.others
	l.Remove(e)
	l.Add(e, track, class, ahead)
	for class := range others {
		l.Join(e, class)
	}
}

// Remove takes e, which must be waiting, out of all its places.
func (l *Lanes[K, T]) Remove(e *Entry[K, T]) {
	l.vacate(&e.first)
	for _, p := range e.others {
		l.vacate(p)
	}
	e.others = nil
	l.waiting--
}

func (l *Lanes[K, T]) occupy(p *place[K, T], e *Entry[K, T], track K, class permit.Class) {
	q := l.queue(track, class)
	q.size++
	p.node.Value, p.entry, p.queue = p, e, q
	if e.arrival == 0 {
		q.places.PushFront(&p.node)
	} else {
		q.places.PushBack(&p.node)
	}
}

func (l *Lanes[K, T]) queue(track K, class permit.Class) *queue[K, T] {
	if l.tenants == nil {
		l.tenants, l.lanes = map[permit.Class]*tenant[K, T]{}, map[laneKey[K]]*lane[K, T]{}
	}
	t := l.tenants[class]
	if t == nil {
		t = &tenant[K, T]{class: class, turn: l.tick()}
		t.rest.Value, l.tenants[class] = t, t
	}
	for _, q := range t.queues {
		if q.track == track {
			return q
		}
	}
	q := &queue[K, T]{track: track, tenant: t, lane: l.lane(laneKey[K]{track, class.Priority, class.Depth})}
	q.turn.Value, t.queues = q, append(t.queues, q)
	if q.lane.size++; !t.rest.Scheduled() {
		q.lane.queues.PushBack(&q.turn)
	}
	return q
}

func (l *Lanes[K, T]) lane(key laneKey[K]) *lane[K, T] {
	found := l.lanes[key]
	if found == nil {
		found = &lane[K, T]{laneKey: key}
		found.node.Value, l.lanes[key] = found, found
		l.active.PushBack(&found.node)
	}
	return found
}

func (l *Lanes[K, T]) vacate(p *place[K, T]) {
	q, t := p.queue, p.queue.tenant
	q.places.Remove(&p.node)
	p.queue = nil
	if q.size--; q.size > 0 {
		return
	}
	if !t.rest.Scheduled() {
		q.lane.queues.Remove(&q.turn)
	}
	if q.lane.size--; q.lane.size == 0 {
		l.active.Remove(&q.lane.node)
		delete(l.lanes, q.lane.laneKey)
	}
	if t.queues = slices.DeleteFunc(t.queues, func(other *queue[K, T]) bool { return other == q }); len(t.queues) == 0 {
		l.resting.Remove(&t.rest)
		delete(l.tenants, t.class)
	}
}
