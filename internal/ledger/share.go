package ledger

import (
	"github.com/sluice-actors/sluice/internal/outcome"
	"github.com/sluice-actors/sluice/messages"
)

// share answers all requests for a key with one call.
//
// The first requests gather in a window and become a job. Every later one joins
// that job at once, whether it waits for a permit, rests or is in its call. The
// call has no effects, so a caller can leave at any time, and when the last one
// has left, the call is abandoned and the next request starts afresh.
type share[T any] struct{ *Ledger[T] }

func (share[T]) joinable(b *Bucket[T]) *Job[T] {
	if j := b.jobs.Back(); j != nil && j.size > 0 && j.state != Leaving {
		return j
	}
	return nil
}

// join does not make r sit out a backoff that other requests have earned.
func (m share[T]) join(j *Job[T], r *Request[T], e *Effects[T]) {
	j.takeIn(r, e)
	if j.state == Calling {
		r.enterCall(j)
	} else if j.state == Resting && j.interruptible {
		m.ready(j, e)
	}
}

func (share[T]) room(*Job[T]) int { return 0 }

func (m share[T]) dispatch(window *Job[T], e *Effects[T]) {
	window.insertAfter(window.bucket.jobs.Back())
	m.ready(window, e)
}

// send gives the handler the oldest request, which stands for them all.
func (m share[T]) send(j *Job[T], _ *Effects[T]) []*Request[T] {
	j.lastSent = m.lastID
	return []*Request[T]{j.requests[0]}
}

// settle gives every request the one result. A fault or a throttle does not count
// against one that joined the call in flight: that call began before it came, and
// a call of its own might have succeeded.
func (share[T]) settle(s *settlement[T], call *outcome.Call) {
	j, item := s.job, call.Item(0)
	if j.size == 0 && item.Succeeded() {
		s.effects.Orphans = append(s.effects.Orphans, Answer[T]{Request: j.items[0]})
	}
	faultOrThrottle := item.Next == outcome.Supervise && item.Kind != messages.KindBusy
	j.compact()
	for _, r := range j.requests {
		s.settle(r, item, 0, !faultOrThrottle || r.id <= j.lastSent)
	}
	if answers := len(s.effects.Answers); answers > 0 {
		s.effects.Batches, s.effects.Shared = append(s.effects.Batches, answers), answers-1
	}
}
