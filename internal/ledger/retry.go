package ledger

import (
	"math"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

// Failure is a job that awaits the supervisor's verdicts. Its requests may have
// been through different calls, and each is judged by its own: there is one
// incident for each history among them.
type Failure[T any] struct {
	messages.Failure
	Incidents attempt.Incidents
	job       *Job[T]
	incidents map[*Request[T]]*attempt.Incident
}

func newFailure[T any](next *followUp[T], busySince time.Time) Failure[T] {
	f := Failure[T]{Failure: next.Failure, job: next.job, incidents: map[*Request[T]]*attempt.Incident{}}
	byHistory := map[attempt.History]*attempt.Incident{}
	for _, r := range next.counted {
		incident := byHistory[r.history()]
		if incident == nil {
			incident = &attempt.Incident{Failure: next.Failure, History: r.history(), BusySince: busySince}
			byHistory[r.history()], f.Incidents = incident, append(f.Incidents, incident)
		}
		f.incidents[r] = incident
	}
	return f
}

// Resolution is what Resolve did with a job.
type Resolution struct {
	// Retried is set if the job is to be sent again whole.
	Retried bool
	// Halved is the size of the job if it was split, and otherwise 0.
	Halved int
	// FirstSplit is set if it did not itself come from a split.
	FirstSplit bool
}

// Resolve carries out the verdicts that the supervisor has written into f.
func (l *Ledger[T]) Resolve(f Failure[T], now time.Time) (res Resolution, effects *Effects[T]) {
	e := l.lock()
	defer l.unlock(&effects)
	j := f.job
	if j.state != Failed {
		return res, effects
	}
	gaveUp, delay, split := &messages.RetryError{Err: f.Err}, time.Duration(math.MaxInt64), false
	for _, r := range j.members() {
		switch incident := f.incidents[r]; {
		case incident == nil: // it has joined since, and has not failed
			if j.interruptible {
				delay = 0
			}
		case incident.Verdict.Action == attempt.GiveUp:
			l.end(r, gaveUp, e)
		case incident.Verdict.Action == attempt.Split:
			split = true
		default:
			delay = min(delay, incident.Verdict.Delay)
		}
	}
	if delay == math.MaxInt64 { // only newcomers are left
		delay = 0
	}
	if l.cfg.Transport && delay > 0 {
		for _, r := range j.members() {
			if r.failed() && !r.Deadline.IsZero() && r.Deadline.Sub(now) <= delay {
				l.withdraw(r, gaveUp, e)
			}
		}
	}

	switch {
	case j.state == Done:
	case split:
		res = l.halve(j, e)
	default:
		res.Retried = true
		l.rest(j, delay, now, e)
	}
	return res, effects
}

// halve sends each half of j on its own, to find the item that spoils it.
func (l *Ledger[T]) halve(j *Job[T], e *Effects[T]) (res Resolution) {
	j.compact()
	j.noNewcomers, j.resumed = true, true
	if j.size < 2 { // the others left meanwhile, and one of them may be the bad one
		l.ready(j, e)
		return res
	}
	res = Resolution{Halved: j.size, FirstSplit: !j.halved}
	j.halved = true
	second := j.splitOff(j.size / 2)
	second.resumed = true
	l.ready(j, e)
	l.ready(second, e)
	return res
}

// sameWait is how much later than a job's oldest request another may have begun
// to wait, and still run out of patience with it. Without this margin a job
// would go back to the quota once for each of its requests.
const sameWait = time.Second

// Refuse ends the requests of j, to whose ticket the quota will give no permit.
//
// A *messages.RetryError means that the ticket has waited or failed too often, or
// that its deadline is near. That says nothing of a request that joined later or
// has more time, which asks again.
func (l *Ledger[T]) Refuse(j *Job[T], ticket *permit.Ticket, reason error, now time.Time) (effects *Effects[T]) {
	e := l.lock()
	defer l.unlock(&effects)
	if j.state != Waiting {
		return effects
	}
	_, gaveUp := reason.(*messages.RetryError) //nolint:errorlint // the quota's own is not wrapped
	deadlineNear := ticket.Retry && !ticket.Deadline.IsZero() && ticket.Deadline.Sub(now) < sameWait
	for _, r := range j.members() {
		covered := r.since().Sub(ticket.Since) < sameWait
		if deadlineNear {
			covered = !r.Deadline.IsZero() && !r.Deadline.After(ticket.Deadline)
		}
		if !gaveUp || covered && (r.failed() || !ticket.Retry) {
			l.end(r, reason, e)
		}
	}
	if j.state == Waiting {
		e.wake(j.bucket, j)
	}
	return effects
}
