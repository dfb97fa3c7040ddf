package actors

import (
	"log/slog"
	"slices"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/messages"
)

// regroup makes a job of each setback that a call left, in the place of the
// call's job, and raises those that are failures to the supervisor.
func (e *executor[In, Out]) regroup(c *call[In, Out]) {
	k, old := e.bucket, c.job
	failure := raised[In, Out]{crash: c.crash}
	var again []func()
	prev := old
	for _, s := range c.setbacks {
		j := old // a shared job keeps its identity, which the books refer to
		if k.batcher.mode != modeShare {
			j = e.newJob(prev, s.requests)
			j.history, j.sealed, j.split, j.ticket.Since = old.history, old.sealed || s.group != "", old.split, old.ticket.Since
		}
		prev, j.state = j, jobFailed
		for _, r := range s.requests {
			r.failed = !s.again && s.Kind != messages.KindBadItem
		}
		if s.again {
			if c.progressed {
				j.history, j.ticket.Since = attempt.History{Calls: 1}, time.Time{}
			}
			again = append(again, func() { e.rest(j, s.After) })
			continue
		}
		count(&j.history, s.Kind)
		failure.jobs = append(failure.jobs, j)
		failure.incidents = append(failure.incidents, &attempt.Incident{
			Failure: s.Failure, History: j.history, BusySince: c.busySince, SpendRetry: func() bool { return k.gate.SpendRetry(&old.ticket) },
		})
	}
	if old.state == jobCalling {
		e.drop(old)
	}
	for _, resume := range again {
		resume()
	}
	if failure.crash != nil || len(failure.jobs) > 0 {
		e.raise(new(failure))
	}
}

func count(h *attempt.History, kind messages.Kind) {
	switch kind {
	case messages.KindThrottled:
		h.Throttles++
	case messages.KindTransient:
		h.Faults++
	case messages.KindBusy:
		h.Busy++
	case messages.KindPermanent, messages.KindBadItem:
	}
}

// obey carries out the supervisor's verdict on j.
func (e *executor[In, Out]) obey(j *job[In, Out], incident *attempt.Incident) {
	switch incident.Verdict.Action {
	case attempt.GiveUp:
		e.giveUp(j, &messages.RetryError{Err: incident.Err})
	case attempt.Split:
		e.halve(j, incident.Err)
	case attempt.Retry:
		if len(e.reachable(j)) == 0 {
			e.drop(j)
			return
		}
		if incident.Kind == messages.KindThrottled {
			e.bucket.batcher.metrics.RateLimitRetries.Inc()
		}
		e.rest(j, incident.Verdict.Delay)
	}
}

// rest makes j ready after the delay.
func (e *executor[In, Out]) rest(j *job[In, Out], delay time.Duration) {
	if delay <= 0 {
		e.ready(j)
		return
	}
	j.state = jobResting
	j.timer = time.AfterFunc(delay, func() { e.mailbox.post(rested[In, Out]{j}) })
}

func (e *executor[In, Out]) halve(j *job[In, Out], cause error) {
	b, requests := e.bucket.batcher, j.members()
	if len(requests) < 2 { // the others left meanwhile, and one of them may be the bad one
		j.sealed = true
		e.ready(j)
		return
	}
	b.metrics.Splits.Inc()
	if !j.split {
		b.system.log(slog.LevelWarn, "batch refused, splitting it",
			slog.String("batcher", b.name), slog.Int("items", len(requests)), slog.Any("error", cause))
	}
	half := len(requests) / 2
	second := e.newJob(j, slices.Clone(requests[half:]))
	j.requests = slices.Delete(requests, half, len(requests))
	second.history, second.ticket.Since = j.history, j.ticket.Since
	for _, part := range [...]*job[In, Out]{j, second} {
		part.sealed, part.split = true, true
		e.ready(part)
	}
}

// giveUp answers the members of j with reason, and drops it.
func (e *executor[In, Out]) giveUp(j *job[In, Out], reason error) {
	k, b := e.bucket, e.bucket.batcher
	if gaveUp, ok := reason.(*messages.RetryError); ok { //nolint:errorlint // only our own, unwrapped, lacks its count
		reason = &messages.RetryError{Attempts: j.history.Calls, Err: gaveUp.Err}
	}
	members := j.members()
	var answers []answer[In, Out]
	b.mu.Lock()
	for _, r := range members {
		answers = k.end(answers, r, reason, false)
	}
	b.mu.Unlock()
	e.drop(j)
	b.deliver(answers...)
}
