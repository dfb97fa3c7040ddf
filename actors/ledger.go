package actors

import (
	"slices"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/sluice-actors/sluice/internal/list"
	"github.com/sluice-actors/sluice/supervisor"
)

// books is the part of a bucket that Batcher.mu guards.
//
// A request is in its bucket's ledger from admission until nothing more will be
// done for it. That is usually when it is answered, but one whose caller left
// stays while a call may yet succeed for it. Windows, jobs and mailboxes only
// point at requests: whatever becomes of those, the ledger can answer them all.
type books[In, Out any] struct {
	ledger   list.List[*request[In, Out]] // oldest first
	arrivals arrivals[In, Out]

	// Its key is known only to these two.
	handler handler[In, Out]
	unroute func()
	vacancy vacancy[In, Out]

	// With a Share handler, one job at a time serves the whole ledger.
	sharedJob  *job[In, Out]
	sharedCall *call[In, Out] // set while that job is in a call

	busySince  time.Time // see busyClock
	wantsEmpty bool      // the actor waits to hear that the ledger is empty
	retired    bool      // out of the router, and stopping
	failure    error     // why it was stopped, unless for being idle
}

// record enters r in the ledger. It needs Batcher.mu.
func (k *bucket[In, Out]) record(r *request[In, Out]) {
	b := k.batcher
	r.bucket, r.alone, r.joins = k, k.ledger.Empty(), k.sharedJob != nil
	k.occupy()
	k.ledger.PushBack(&r.entry)
	if k.resource != nil {
		k.resource.line.PushBack(&r.inLine)
	}
	b.pending++
	b.noteDeadline(r.deadline)
}

// strike takes r out of the ledger. It needs Batcher.mu.
func (k *bucket[In, Out]) strike(r *request[In, Out]) {
	r.gone.Store(true)
	k.ledger.Remove(&r.entry)
	k.batcher.pending--
	if k.resource != nil {
		k.resource.leave(r)
	}
	if !k.ledger.Empty() {
		return
	}
	if k.sharedCall != nil {
		k.sharedCall.abandon()
		k.keepKey()
	}
	k.vacate()
	k.sharedJob, k.sharedCall, k.busySince = nil, nil, time.Time{}
	if k.wantsEmpty {
		k.wantsEmpty = false
		k.mailbox.post(emptied{})
	}
}

// end answers r for the given reason, unless it has been, and appends that
// answer. It strikes r unless a call is carrying it, or it is in doubt and
// pursue is set. It needs Batcher.mu.
func (k *bucket[In, Out]) end(answers []answer[In, Out], r *request[In, Out], reason error, pursue bool) []answer[In, Out] {
	if !r.answered {
		r.answered = true
		answers = append(answers, refusal(r, r.explain(reason)))
	}
	if !r.gone.Load() && !r.sent && (!r.inDoubt || !pursue) {
		k.strike(r)
	}
	return answers
}

// dismiss answers r because its caller cannot wait any longer.
func (b *Batcher[In, Out]) dismiss(r *request[In, Out], reason error) {
	if r.bucket == nil { // it has been refused
		return
	}
	b.mu.Lock()
	answers := r.bucket.withdraw(nil, r, reason)
	b.mu.Unlock()
	b.deliver(answers...)
}

// withdraw is end for callers outside the actors, which it tells if they can
// let go of r. It needs Batcher.mu.
func (k *bucket[In, Out]) withdraw(answers []answer[In, Out], r *request[In, Out], reason error) []answer[In, Out] {
	if r.answered {
		return answers
	}
	answers = k.end(answers, r, reason, true)
	if r.gone.Load() {
		k.mailbox.post(withdrawn[In, Out]{r})
	}
	return answers
}

// dismissUnreachable answers the requests whose deadline falls before until,
// when quota will next give a permit.
func (b *Batcher[In, Out]) dismissUnreachable(quota *supervisor.Quota, until time.Time) {
	var answers []answer[In, Out]
	b.mu.Lock()
	if !b.soonest.IsZero() && !b.soonest.After(until) {
		b.soonest = time.Time{}
		for _, k := range b.buckets {
			for r := range k.ledger.All() {
				if k.quota == quota && !r.deadline.IsZero() && !r.deadline.After(until) && !r.inCall() {
					if err := k.gate.Reachable(r.target, r.deadline); err != nil {
						answers = k.withdraw(answers, r, err)
					}
				}
				if !r.answered {
					b.noteDeadline(r.deadline)
				}
			}
		}
	}
	b.mu.Unlock()
	b.deliver(answers...)
}

func (b *Batcher[In, Out]) noteDeadline(deadline time.Time) {
	if !deadline.IsZero() && (b.soonest.IsZero() || deadline.Before(b.soonest)) {
		b.soonest = deadline
	}
}

// retire takes the bucket out of the router and stops its actors, so that the
// next request for its key gets a new one. It needs Batcher.mu.
func (k *bucket[In, Out]) retire() {
	if !k.retired {
		k.retired = true
		k.occupy()
		k.unroute()
		k.mailbox.signal(&actor.Stop{})
	}
}

// retireIfIdle retires the bucket if it has no request, and otherwise arranges
// for its actor to hear when it has none.
func (k *bucket[In, Out]) retireIfIdle() {
	k.batcher.mu.Lock()
	defer k.batcher.mu.Unlock()
	if k.ledger.Empty() {
		k.retire()
	} else {
		k.wantsEmpty = true
	}
}

// fail retires the bucket and answers its requests with reason. Those that a
// call is carrying get that call's answer, unless all is set.
func (k *bucket[In, Out]) fail(reason error, all bool) {
	b := k.batcher
	var answers []answer[In, Out]
	b.mu.Lock()
	if k.ledger.Empty() { // and perhaps stopped already
		k.retire()
		b.mu.Unlock()
		return
	}
	k.failure = reason
	for _, r := range slices.Collect(k.ledger.All()) {
		if all || !r.inCall() {
			answers = k.end(answers, r, reason, false)
		}
	}
	b.running++ // Close must outlast the delivery, though the actors may not
	k.retire()
	b.mu.Unlock()
	b.deliver(answers...)
	b.stopped()
}

// busyClock returns where the bucket notes since when its resource has been
// locked without progress. It needs Batcher.mu.
func (k *bucket[In, Out]) busyClock() *time.Time {
	if k.resource != nil {
		return &k.resource.busySince
	}
	return &k.busySince
}
