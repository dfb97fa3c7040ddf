package ledger

import (
	"slices"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/outcome"
	"github.com/sluice-actors/sluice/messages"
)

// Settle records the end of j's call. It answers the requests for which that was
// the last, and puts the others in new jobs, one for each reason to go on.
func (l *Ledger[T]) Settle(j *Job[T], call *outcome.Call, now time.Time) (effects *Effects[T]) {
	e := l.lock()
	defer l.unlock(&effects)
	b := j.bucket
	s := settlement[T]{ledger: l, job: j, effects: e, seniorFinished: -1}
	s.effects.Answers = slices.Grow(e.Answers, j.size)
	l.calls--
	l.sizer.observe(len(j.items), now.Sub(j.started))
	b.crashed = b.crashed || call.Crash != nil

	j.state = Done
	l.mode.settle(&s, call)
	if s.seniorFinished >= 0 {
		*b.busyClock() = time.Time{}
	}
	for _, next := range s.followUps {
		s.followUp(next, now)
	}
	l.drop(j, s.effects)
	return effects
}

// settlement is the work of one Settle.
type settlement[T any] struct {
	ledger  *Ledger[T]
	job     *Job[T]
	effects *Effects[T]

	followUps []*followUp[T] // in the order of their first requests
	byReason  map[reason]*followUp[T]
	// seniorFinished is how many calls, before this one, the most tried of
	// the finished requests had been through. It is -1 if none has finished.
	seniorFinished int
}

// followUp is the requests of one call that need another for the same reason.
type followUp[T any] struct {
	outcome.Item
	job     *Job[T]
	counted []*Request[T] // those whose history the call goes into
}

type reason struct {
	next  outcome.Next
	kind  messages.Kind
	group string
}

// settle decides what becomes of r, whose result is at that position. counts
// says whether the call goes into r's history.
func (s *settlement[T]) settle(r *Request[T], item *outcome.Item, position int, counts bool) {
	l, e := s.ledger, s.effects
	if item.Next == outcome.Answer {
		s.finish(r, item, position)
		return
	}
	if r.past == nil {
		r.past = &past{since: r.since()}
	}
	r.sent, r.past.inDoubt = false, r.past.inDoubt || item.InDoubt
	if item.Err != nil {
		r.past.cause = item.Err
	}
	switch {
	case s.job.bucket.failure != nil:
		l.end(r, s.job.bucket.failure, e)
	case r.answered && !r.inDoubt():
		l.remove(r, e)
	default:
		next := s.followUpFor(item)
		next.job.add(r)
		if counts {
			next.counted = append(next.counted, r)
		}
	}
}

// finish gives r its call's answer. A success that comes too late is an orphan.
func (s *settlement[T]) finish(r *Request[T], item *outcome.Item, position int) {
	e, answer := s.effects, Answer[T]{r, position, item.Err}
	if item.InDoubt && r.sent {
		answer.Err = r.explain(item.Err)
	}
	if !r.answered {
		r.answered = true
		e.Answers = append(e.Answers, answer)
	} else if answer.Err == nil {
		e.Orphans = append(e.Orphans, answer)
	}
	s.seniorFinished = max(s.seniorFinished, r.history().Calls)
	s.ledger.remove(r, e)
}

func (s *settlement[T]) followUpFor(item *outcome.Item) *followUp[T] {
	why := reason{item.Next, item.Kind, item.Group}
	next := s.byReason[why]
	if next == nil {
		prev := s.job
		if n := len(s.followUps); n > 0 {
			prev = s.followUps[n-1].job
		} else {
			s.byReason = map[reason]*followUp[T]{}
		}
		next = &followUp[T]{Item: *item, job: s.job.successor(prev)}
		next.job.noNewcomers = next.job.noNewcomers || item.Group != ""
		s.byReason[why], s.followUps = next, append(s.followUps, next)
	}
	next.After = max(next.After, item.After)
	return next
}

// followUp enters the call in its requests' histories, and sends their job on.
func (s *settlement[T]) followUp(next *followUp[T], now time.Time) {
	for _, r := range next.counted {
		s.record(r.past, next, now)
	}
	if next.Next == outcome.Continue {
		next.job.resumed = true
		s.ledger.rest(next.job, next.After, now, s.effects)
		return
	}
	clock := s.job.bucket.busyClock()
	if next.Kind == messages.KindBusy && clock.IsZero() {
		*clock = now
	}
	next.job.interruptible = next.Kind != messages.KindBusy
	s.effects.Failures = append(s.effects.Failures, newFailure(next, *clock))
}

func (s *settlement[T]) record(p *past, next *followUp[T], now time.Time) {
	// The end of a request that was tried at least as often is progress for this
	// one, which has moved up. The end of a newcomer is not, or a request that is
	// always refused could ride along for ever.
	if s.seniorFinished >= p.history.Calls {
		p.since, p.history = now, attempt.History{Calls: p.history.Calls}
	}
	p.history.Calls++
	p.failed = next.Next == outcome.Supervise && next.Kind != messages.KindBadItem
	switch next.Kind {
	case messages.KindThrottled:
		p.history.Throttles++
	case messages.KindTransient:
		p.history.Faults++
	case messages.KindBusy:
		p.history.Busy++
	case messages.KindPermanent, messages.KindBadItem:
	}
}
