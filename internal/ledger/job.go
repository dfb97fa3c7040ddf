package ledger

import (
	"iter"
	"slices"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/list"
)

// Job is the requests that will travel in one call. Those that the call leaves
// pending go on in new jobs.
type Job[T any] struct {
	// requests is oldest first. It may still list some that have been removed, as
	// taking each out at once would be quadratic. size counts the others.
	requests []*Request[T]
	size     int
	// lastArrival is kept while it is Gathering, and then goes to its bucket. It is
	// here to be beside the other fields that each admission writes.
	lastArrival time.Time
	lag         time.Duration // the least of its Arrivals

	bucket *Bucket[T]
	node   list.Node[*Job[T]]
	state  State

	since       time.Time // when it entered its window, its queue or its call
	until       time.Time // the end of its rest, or the earliest end of its window
	noNewcomers bool      // it takes no more requests
	halved      bool      // it comes from a batch that was split
	resumed     bool      // it carries on work that has begun
	// interruptible lets a request that has not failed cut the job's rest short.
	interruptible bool

	claim claim

	call     Call
	started  time.Time
	items    []*Request[T] // those that the handler was given
	lastSent uint64        // a request with a higher id joined the call in flight
}

// State is where a job stands.
type State uint8

// The states of a job.
const (
	Gathering State = iota // it is a bucket's open window
	Failed                 // it awaits the supervisor's verdict
	Resting                // it sits out a delay
	Blocked                // it awaits its turn on the resource
	Waiting                // it needs a permit, and holds the resource
	Calling                // its call holds the permit and the resource
	Leaving                // its callers' contexts have ended
	Done
)

// Started is a call that has begun.
type Started[T any] struct {
	Key      any
	Resource string
	// Items are the requests to give the handler. They stay pending, or at least
	// unchanged, until Settle.
	Items []*Request[T]
	// Attempt counts the calls of the first item, with this one.
	Attempt int
	// Depth is that of the most deeply nested request that waits for the call.
	Depth int
}

// Begin starts the call of a job that holds a permit. waited says that the permit
// was scarce. There are no Items if no request is left to send. Otherwise Settle
// must follow, and then Release.
func (l *Ledger[T]) Begin(j *Job[T], call Call, waited bool, now time.Time) (s Started[T], effects *Effects[T]) {
	e := l.lock()
	defer l.unlock(&effects)
	if j.state != Waiting {
		return s, effects
	}
	if waited {
		l.fillFromWindow(j, now, e)
	}
	if j.setAsideLeavers(); j.size == 0 {
		l.drop(j, e)
		return s, effects
	}
	j.state, j.call, j.started = Calling, call, now
	j.items = l.mode.send(j, e)
	for _, r := range j.requests {
		r.enterCall(j)
	}
	l.calls++
	l.running++
	s = Started[T]{Key: j.bucket.key, Items: j.items, Attempt: j.items[0].history().Calls + 1}
	s.Depth = j.claim.depth
	if j.bucket.resource != nil {
		s.Resource = j.bucket.resource.name
	}
	return s, effects
}

// Members returns the requests that j serves now.
func (l *Ledger[T]) Members(j *Job[T]) []*Request[T] {
	l.mu.Lock()
	defer l.mu.Unlock()
	return j.members()
}

// setAsideLeavers moves the requests whose context has ended to a job that is
// never sent, where they wait for Withdraw. One in doubt is followed to its end.
func (j *Job[T]) setAsideLeavers() {
	var leavers *Job[T]
	for _, r := range j.requests {
		if r.job != j || !r.callerLeft() || r.inDoubt() {
			continue
		}
		if leavers == nil {
			leavers = &Job[T]{bucket: j.bucket, state: Leaving, noNewcomers: true}
			leavers.insertAfter(nil)
		}
		j.size--
		leavers.add(r)
	}
	j.compact()
}

// ready queues j for a permit, or for its turn on the resource.
func (l *Ledger[T]) ready(j *Job[T], e *Effects[T]) {
	if resource := j.bucket.resource; resource != nil {
		j.state = Blocked
		l.passTurn(resource, e)
	} else {
		j.state = Waiting
		e.wake(j.bucket, j)
	}
}

// rest makes j ready after the delay.
func (l *Ledger[T]) rest(j *Job[T], delay time.Duration, now time.Time, e *Effects[T]) {
	if delay <= 0 {
		l.ready(j, e)
		return
	}
	j.state, j.until = Resting, now.Add(delay)
	e.wake(j.bucket, j)
}

// drop ends a job that has no request and no call.
func (l *Ledger[T]) drop(j *Job[T], e *Effects[T]) {
	b := j.bucket
	if j.state == Waiting || j.state == Resting { // its executor has a ticket or a timer
		e.wake(b, j)
	}
	if j.state == Gathering {
		b.window, b.lastArrival = nil, j.lastArrival
	} else {
		b.jobs.Remove(&j.node)
	}
	j.state, j.requests, j.items, j.call = Done, nil, nil, nil
	b.resource.release(j)
	l.vacate(b, e)
}

// successor returns an empty job that follows prev, and inherits j's marks.
func (j *Job[T]) successor(prev *Job[T]) *Job[T] {
	next := &Job[T]{bucket: j.bucket, state: Failed, since: j.since, noNewcomers: j.noNewcomers, halved: j.halved}
	next.insertAfter(prev)
	return next
}

// insertAfter lists j in its bucket behind prev, or first if prev is nil.
func (j *Job[T]) insertAfter(prev *Job[T]) {
	j.node.Value = j
	if prev == nil {
		j.bucket.jobs.PushFront(&j.node)
	} else {
		j.bucket.jobs.InsertAfter(&prev.node, &j.node)
	}
}

// splitOff moves the requests from position n on to a new job behind j.
func (j *Job[T]) splitOff(n int) *Job[T] {
	rest := j.successor(j)
	for _, r := range j.requests[n:] {
		rest.add(r)
	}
	j.requests, j.size = slices.Delete(j.requests, n, len(j.requests)), n
	return rest
}

func (j *Job[T]) add(r *Request[T]) {
	r.job = j
	j.requests = append(j.requests, r)
	j.size++
}

func (j *Job[T]) remove(r *Request[T]) {
	r.job = nil
	if j.size--; j.state != Done && j.size*2 <= len(j.requests) {
		j.compact()
	}
}

// compact lets go of the requests that have left j.
func (j *Job[T]) compact() {
	if j.size < len(j.requests) {
		j.requests = slices.DeleteFunc(j.requests, func(r *Request[T]) bool { return r.job != j })
	}
}

// members returns a copy of j's requests, which a loop may remove.
func (j *Job[T]) members() []*Request[T] {
	j.compact()
	return slices.Clone(j.requests)
}

func (j *Job[T]) unanswered() iter.Seq[*Request[T]] {
	return func(yield func(*Request[T]) bool) {
		for _, r := range j.requests {
			if r.job == j && !r.answered && !yield(r) {
				return
			}
		}
	}
}

// deadline returns the earliest of j's callers' deadlines, or zero.
func (j *Job[T]) deadline() (earliest time.Time) {
	for r := range j.unanswered() {
		earliest = instant.Sooner(earliest, r.Deadline)
	}
	return earliest
}
