package permit

import (
	"container/heap"
	"slices"
	"time"

	"github.com/sluice-actors/sluice/internal/list"
	"github.com/sluice-actors/sluice/messages"
)

// How many permits in a row a lane may take while a lower one waits.
const (
	highStreak   = 8
	normalStreak = 4
)

// Lanes decides which waiting ticket is next: by priority, without starving
// the lower lanes, and within a lane by turns among tenants. It reads no clock.
// The zero value is empty.
type Lanes struct {
	low, normal, high  lane
	highRun, normalRun int

	queues  map[Class]*queue
	resting restingQueues
	waiting int
}

// lane holds the tenants that have a ticket and may be served, next first.
type lane = list.List[*queue]

// queue holds the tickets of one class. It exists only while it has some.
type queue struct {
	class   Class
	places  list.List[*place]
	size    int
	turn    list.Node[*queue]
	restEnd time.Time // set while it is out of its lane, over its tenant's rate
	index   int       // in Lanes.resting
}

type place struct {
	node   list.Node[*place]
	ticket *Ticket
	queue  *queue
}

// Len returns the number of tickets waiting.
func (l *Lanes) Len() int { return l.waiting }

// Waiting reports whether t is in the lanes.
func (t *Ticket) Waiting() bool { return t.first.queue != nil }

// Add gives t a place among class. A ticket whose batch serves several classes
// has a place in each, and leaves with the first that is served.
func (l *Lanes) Add(t *Ticket, class Class) {
	p := &t.first
	switch {
	case !t.Waiting():
		l.waiting++
	case t.first.queue.class == class || t.others[class] != nil:
		return
	default:
		if t.others == nil {
			t.others = map[Class]*place{}
		}
		p = new(place)
		t.others[class] = p
	}
	p.node.Value, p.ticket, p.queue = p, t, l.queue(class)
	if t.Resumed {
		p.queue.places.PushFront(&p.node)
	} else {
		p.queue.places.PushBack(&p.node)
	}
}

// Remove takes t, which must be waiting, out of all its places.
func (l *Lanes) Remove(t *Ticket) {
	l.vacate(&t.first)
	for _, p := range t.others {
		l.vacate(p)
	}
	t.others = nil
	l.waiting--
}

// Next reports whether a ticket can be served, and for which tenant. It passes
// over a tenant until the time that readyAt gives for it. If that leaves no
// ticket, it returns the time at which to ask again.
func (l *Lanes) Next(now time.Time, readyAt func(tenant string) time.Time) (tenant string, ok bool, retry time.Time) {
	for len(l.resting) > 0 && !l.resting[0].restEnd.After(now) {
		l.wake(l.resting[0])
	}
	for q := l.next(); q != nil; q = l.next() {
		ready := readyAt(q.class.Tenant)
		if !ready.After(now) {
			return q.class.Tenant, true, time.Time{}
		}
		l.lane(q.class.Priority).Remove(&q.turn)
		q.restEnd = ready
		heap.Push(&l.resting, q)
	}
	if len(l.resting) > 0 {
		retry = l.resting[0].restEnd
	}
	return "", false, retry
}

// Serve removes and returns the ticket that Next has just found.
func (l *Lanes) Serve() *Ticket {
	q := l.next()
	lane := l.lane(q.class.Priority)
	lane.Remove(&q.turn)
	lane.PushBack(&q.turn)
	t := q.places.Front().ticket
	l.Remove(t)
	l.served(q.class.Priority)
	return t
}

// WakeAll makes Next ask again about every tenant that it passed over.
func (l *Lanes) WakeAll() {
	for len(l.resting) > 0 {
		l.wake(l.resting[0])
	}
}

// Tickets returns every waiting ticket, in no particular order.
func (l *Lanes) Tickets() []*Ticket {
	all := make([]*Ticket, 0, l.waiting)
	for _, q := range l.queues {
		for p := range q.places.All() {
			if p == &p.ticket.first {
				all = append(all, p.ticket)
			}
		}
	}
	return all
}

// Demand counts the waiting tickets of each tenant.
func (l *Lanes) Demand() map[string]int {
	demand := map[string]int{}
	for class, q := range l.queues {
		demand[class.Tenant] += q.size
	}
	return demand
}

func (l *Lanes) next() *queue {
	lower := l.normal.Front()
	if lower == nil || l.normalRun >= normalStreak && !l.low.Empty() {
		lower = l.low.Front()
	}
	if lower != nil && (l.high.Empty() || l.highRun >= highStreak) {
		return lower
	}
	return l.high.Front()
}

func (l *Lanes) served(p messages.Priority) {
	switch p {
	case messages.High:
		if !l.normal.Empty() || !l.low.Empty() {
			l.highRun++
		}
	case messages.Normal:
		l.highRun = 0
		if !l.low.Empty() {
			l.normalRun++
		}
	case messages.Low:
		l.highRun, l.normalRun = 0, 0
	}
}

func (l *Lanes) lane(p messages.Priority) *lane {
	return [...]*lane{&l.low, &l.normal, &l.high}[p-messages.Low]
}

// queue returns the queue of class, counting one more place in it.
func (l *Lanes) queue(class Class) *queue {
	q := l.queues[class]
	if q == nil {
		if l.queues == nil {
			l.queues = map[Class]*queue{}
		}
		q = &queue{class: class}
		q.turn.Value = q
		l.queues[class] = q
		l.lane(class.Priority).PushBack(&q.turn)
	}
	q.size++
	return q
}

func (l *Lanes) vacate(p *place) {
	q := p.queue
	q.places.Remove(&p.node)
	p.queue = nil
	if q.size--; q.size > 0 {
		return
	}
	if q.restEnd.IsZero() {
		l.lane(q.class.Priority).Remove(&q.turn)
	} else {
		heap.Remove(&l.resting, q.index)
	}
	delete(l.queues, q.class)
}

func (l *Lanes) wake(q *queue) {
	heap.Remove(&l.resting, q.index)
	q.restEnd = time.Time{}
	l.lane(q.class.Priority).PushBack(&q.turn)
}

// restingQueues is a heap, with the queue that wakes first on top.
type restingQueues []*queue

func (r restingQueues) Len() int           { return len(r) }
func (r restingQueues) Less(i, j int) bool { return r[i].restEnd.Before(r[j].restEnd) }

func (r restingQueues) Swap(i, j int) {
	r[i], r[j] = r[j], r[i]
	r[i].index, r[j].index = i, j
}

func (r *restingQueues) Push(x any) {
	if q, ok := x.(*queue); ok {
		q.index = len(*r)
		*r = append(*r, q)
	}
}

func (r *restingQueues) Pop() any {
	last := len(*r) - 1
	q := (*r)[last]
	*r = slices.Delete(*r, last, last+1)
	return q
}
