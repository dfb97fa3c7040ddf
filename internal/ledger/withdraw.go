package ledger

import (
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
)

// Withdraw answers r with reason because its caller cannot wait any longer,
// unless it has been answered. If it was not yet sent, it never is. If a write
// is under way or in doubt, that goes on, and its success is an orphan.
//
// This is how a cancelled caller is answered. It is called on the caller's own
// goroutine, or for a future on the one that its context starts, so the answer
// waits for no actor.
func (l *Ledger[T]) Withdraw(r *Request[T], reason error) (effects *Effects[T]) {
	e := l.lock()
	defer l.unlock(&effects)
	if !r.answered {
		l.withdraw(r, reason, e)
	}
	return effects
}

func (l *Ledger[T]) withdraw(r *Request[T], reason error, e *Effects[T]) {
	if r.inDoubt() {
		answer(r, reason, e)
	} else {
		l.end(r, reason, e)
	}
}

// end answers r with reason, and removes it unless a call is carrying it.
func (l *Ledger[T]) end(r *Request[T], reason error, e *Effects[T]) {
	answer(r, reason, e)
	if !r.sent {
		l.remove(r, e)
	}
}

func answer[T any](r *Request[T], reason error, e *Effects[T]) {
	if !r.answered {
		r.answered = true
		e.Answers = append(e.Answers, Answer[T]{r, NoItem, r.explain(reason)})
	}
}

// remove ends r's time in the ledger, and its job's if r was the last.
func (l *Ledger[T]) remove(r *Request[T], e *Effects[T]) {
	j := r.job
	b := j.bucket
	l.pending--
	b.resource.leave(r)
	j.remove(r)
	switch {
	case j.state == Done: // Settle is going through its requests
	case j.size > 0:
		l.passTurn(b.resource, e)
	case j.state == Calling:
		e.Abandoned = append(e.Abandoned, j.call)
	default:
		l.drop(j, e)
	}
}

// Threatened returns a Wake for each job that is in no call and has a request
// whose deadline is not after until. After a pause, those may be out of time.
func (l *Ledger[T]) Threatened(until time.Time) []Wake[T] {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.soonest.IsZero() || l.soonest.After(until) {
		return nil
	}
	var e Effects[T]
	l.soonest = time.Time{}
	for b := range l.buckets.All() {
		for _, j := range b.allJobs() {
			deadline := j.deadline()
			l.soonest = instant.Sooner(l.soonest, deadline)
			if j.state != Calling && !deadline.IsZero() && !deadline.After(until) {
				e.wake(b, j)
			}
		}
	}
	return e.Wakes
}
