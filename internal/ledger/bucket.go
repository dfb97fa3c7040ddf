package ledger

import (
	"slices"
	"time"

	"github.com/sluice-actors/sluice/internal/list"
	"github.com/sluice-actors/sluice/messages"
)

// Bucket is the requests of one key.
type Bucket[T any] struct {
	keys     keyIndex[T]
	key      any // the K of its Keyed
	actor    Actor[T]
	resource *resource[T] // nil if its calls run concurrently

	window      *Job[T]            // nil unless one is open
	jobs        list.List[*Job[T]] // in the order of their requests
	lastArrival time.Time          // an open window has a later one
	lastSize    int                // of a window
	tickAt      time.Time          // when its actor will next call Tick, or zero
	busySince   time.Time          // see busyClock

	inLedger, inIdle list.Node[*Bucket[T]]
	listedIdle       bool
	crashed          bool  // so it keeps its key, whose crashes the supervisor counts
	retired          bool  // it takes no more requests, and its actors are stopping
	stopped          bool  // its actors have stopped
	failure          error // why it retired, unless for being idle
}

func (l *Ledger[T]) newBucket(keys keyIndex[T], e *Effects[T]) *Bucket[T] {
	b := &Bucket[T]{keys: keys}
	b.inLedger.Value, b.inIdle.Value = b, b
	l.buckets.PushBack(&b.inLedger)
	l.running++
	e.Spawn = b
	return b
}

// Started records the actor of a new bucket, and wakes it for all that has
// happened since Admit asked for it.
func (l *Ledger[T]) Started(b *Bucket[T], actor Actor[T]) (effects *Effects[T]) {
	e := l.lock()
	defer l.unlock(&effects)
	b.actor = actor
	if b.retired {
		e.Stops = append(e.Stops, actor)
	}
	for j := range b.jobs.All() {
		e.wake(b, j)
	}
	if !b.tickAt.IsZero() {
		e.wake(b, nil)
	}
	return effects
}

// Fail retires b and answers its requests with reason. Those that a call is
// carrying get that call's answer.
func (l *Ledger[T]) Fail(b *Bucket[T], reason error) (effects *Effects[T]) {
	e := l.lock()
	defer l.unlock(&effects)
	l.fail(b, reason, false, e)
	return effects
}

// Stopped takes out a bucket whose actors have stopped. It has requests left only
// if something other than Sluice stopped them. Release must follow the effects.
func (l *Ledger[T]) Stopped(b *Bucket[T]) (effects *Effects[T]) {
	e := l.lock()
	defer l.unlock(&effects)
	b.actor = nil
	l.fail(b, messages.ErrClosed, false, e)
	b.stopped = true
	l.dropIfStopped(b)
	return effects
}

// dropIfStopped forgets a stopped bucket once its last call has ended.
func (l *Ledger[T]) dropIfStopped(b *Bucket[T]) {
	if b.stopped && b.isIdle() {
		l.buckets.Remove(&b.inLedger)
	}
}

func (l *Ledger[T]) fail(b *Bucket[T], reason error, inCallsToo bool, e *Effects[T]) {
	l.retire(b, e)
	if b.failure == nil {
		b.failure = reason
	}
	for _, j := range b.allJobs() {
		if inCallsToo || j.state != Calling {
			for _, r := range j.members() {
				l.end(r, reason, e)
			}
		}
	}
}

// retire stops b's actors. The next request for its key gets another bucket.
func (l *Ledger[T]) retire(b *Bucket[T], e *Effects[T]) {
	if b.retired {
		return
	}
	b.retired = true
	b.keys.forget(b)
	l.unlistIdle(b)
	if b.actor != nil {
		e.Stops = append(e.Stops, b.actor)
	}
}

func (b *Bucket[T]) isIdle() bool { return b.window == nil && b.jobs.Empty() }

// hasRequests differs from !isIdle while a call runs that all its callers left.
func (b *Bucket[T]) hasRequests() bool {
	for j := range b.jobs.All() {
		if j.size > 0 {
			return true
		}
	}
	return b.window != nil
}

func (b *Bucket[T]) allJobs() []*Job[T] {
	jobs := slices.Collect(b.jobs.All())
	if b.window != nil {
		jobs = append(jobs, b.window)
	}
	return jobs
}

// occupy readies an idle bucket for a request.
func (l *Ledger[T]) occupy(b *Bucket[T], resource string) {
	l.unlistIdle(b)
	b.resource = l.resource(resource)
}

// vacate follows the end of one of b's jobs.
func (l *Ledger[T]) vacate(b *Bucket[T], e *Effects[T]) {
	l.passTurn(b.resource, e)
	if !b.isIdle() {
		return
	}
	b.resource, b.busySince = nil, time.Time{}
	if b.retired {
		l.dropIfStopped(b)
		return
	}
	if !b.crashed {
		b.listedIdle = true
		l.idle.PushBack(&b.inIdle)
	}
	b.tickBy(l.stopsAt(b), e)
}

func (l *Ledger[T]) unlistIdle(b *Bucket[T]) {
	if b.listedIdle {
		b.listedIdle = false
		l.idle.Remove(&b.inIdle)
	}
}

// stopsAt returns when b retires if it stays idle.
func (l *Ledger[T]) stopsAt(b *Bucket[T]) time.Time {
	if l.phase != open {
		return b.lastArrival
	}
	return b.lastArrival.Add(l.cfg.Linger)
}

// tickBy makes sure of a Tick at that time or earlier. It wakes the actor only to
// bring its timer forward, as each message to an idle actor starts a goroutine.
func (b *Bucket[T]) tickBy(at time.Time, e *Effects[T]) {
	if b.tickAt.IsZero() || at.Before(b.tickAt) {
		b.tickAt = at
		e.wake(b, nil)
	}
}
