package actors

import (
	"log/slog"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/sluice-actors/sluice/internal/ledger"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

// executor is the actor that turns a bucket's jobs into calls. It never blocks:
// a job that waits is a ticket at the quota or a timer, and a handler runs outside
// its mailbox.
//
// Told of a job, it asks the ledger what that job needs now, and brings its own
// tickets and timers into line. So a message that is late, or repeated after a
// crash, does no harm.
type executor struct {
	mailbox
	bucket  *bucket
	waits   map[*job]*wait
	quota   *supervisor.Quota // the one of QuotaOf's that it has the System watch
	stopped bool
}

// Messages to an executor, beside a *job that may need something new.
type (
	// granted and refused are the quota's answers to a ticket.
	granted struct{ *wait }
	refused struct {
		*wait
		reason error
	}
	// threatened says that a quota has paused beyond a deadline of the job's.
	threatened struct {
		job   *job
		quota *supervisor.Quota
	}
	// failed is from a call, for the supervisor, and judged is from the supervisor.
	failed struct{ *failure }
	judged struct{ *failure }
)

// wait is one job's ticket at the quota, or else the timer of its backoff.
type wait struct {
	job     *job
	bucket  *bucket
	quota   *supervisor.Quota
	ticket  permit.Ticket
	backoff *time.Timer
}

// Granted implements permit.Holder.
func (w *wait) Granted() { w.bucket.executor.PostUserMessage(granted{w}) }

// Refused implements permit.Holder.
func (w *wait) Refused(reason error) { w.bucket.executor.PostUserMessage(refused{w, reason}) }

// Receive implements actor.Actor.
func (e *executor) Receive(ctx actor.Context) {
	if e.stopped {
		return
	}
	b := e.bucket.batcher
	switch m := ctx.Message().(type) {
	case *job:
		e.review(m, false)
	case granted:
		if e.waits[m.job] == m.wait {
			delete(e.waits, m.job)
			e.launch(m.wait, true)
		}
	case refused:
		if e.waits[m.job] == m.wait {
			delete(e.waits, m.job)
			b.apply(b.ledger.Refuse(m.job, &m.ticket, m.reason, time.Now()))
		}
	case threatened:
		if oldest, deadline := b.ledger.Urgent(m.job); oldest.quota == m.quota {
			e.dismissUnreachable(m.job, &oldest, deadline)
		}
	case failed:
		e.raise(m.failure)
	case judged:
		e.obey(m.failure)
	case *actor.Stopping:
		e.stopped = true
		for j := range e.waits {
			e.cancelWait(j)
		}
		e.watch(nil)
	}
}

func (e *executor) plan(j *job, hasTicket bool) ledger.Plan[caller] {
	b := e.bucket.batcher
	plan, effects := b.ledger.Plan(j, hasTicket, time.Now())
	b.apply(effects)
	return plan
}

// review gives j the ticket or the timer that it needs, and takes away one that it
// does not. resumed says that it had a permit, which was taken back.
func (e *executor) review(j *job, resumed bool) {
	w := e.waits[j]
	plan := e.plan(j, w != nil && w.backoff == nil)
	if plan.KeepTicket {
		w.join(plan.Classes)
		return
	}
	e.cancelWait(j)
	if e.dismissUnreachable(j, &plan.Oldest, plan.Deadline) {
		plan = e.plan(j, false)
	}
	switch plan.State {
	case ledger.Waiting:
		plan.Resumed = plan.Resumed || resumed
		e.acquire(j, &plan)
	case ledger.Resting:
		e.keep(&wait{job: j, backoff: time.AfterFunc(time.Until(plan.Until), func() { e.PostUserMessage(j) })})
	default:
	}
}

// dismissUnreachable answers the requests of j whose deadline falls before any
// permit, and reports whether there may have been some. deadline is the earliest.
func (e *executor) dismissUnreachable(j *job, oldest *caller, deadline time.Time) bool {
	if deadline.IsZero() {
		return false
	}
	b := e.bucket.batcher
	gate, target := oldest.quota.Gate(), b.target(oldest)
	if gate.Reachable(target, deadline) == nil {
		return false
	}
	for _, r := range b.ledger.Members(j) {
		if err := gate.Reachable(target, r.Deadline); err != nil {
			b.withdraw(r, err)
		}
	}
	return true
}

func (e *executor) acquire(j *job, plan *ledger.Plan[caller]) {
	w := &wait{job: j, bucket: e.bucket, quota: plan.Oldest.quota}
	w.ticket = permit.Ticket{
		Holder: w, Target: e.bucket.batcher.target(&plan.Oldest), Request: plan.Request,
		Since: plan.Since, Deadline: plan.Deadline, Retry: plan.Retry, Resumed: plan.Resumed,
	}
	e.watch(w.quota)
	if w.quota.Gate().Acquire(&w.ticket, plan.Classes[0]) {
		e.launch(w, false)
		return
	}
	e.keep(w)
	w.join(plan.Classes[1:])
}

// join gives the ticket a place in the lane of each class.
func (w *wait) join(classes []permit.Class) {
	for _, class := range classes {
		w.quota.Gate().Join(&w.ticket, class)
	}
}

func (e *executor) keep(w *wait) {
	if e.waits == nil {
		e.waits = map[*job]*wait{}
	}
	e.waits[w.job] = w
}

func (e *executor) cancelWait(j *job) {
	w := e.waits[j]
	if w == nil {
		return
	}
	delete(e.waits, j)
	if w.backoff != nil {
		w.backoff.Stop()
	} else {
		w.quota.Gate().Cancel(&w.ticket)
	}
}

// launch starts the call of a job whose ticket holds a permit.
func (e *executor) launch(w *wait, waited bool) {
	b, gate := e.bucket.batcher, w.quota.Gate()
	if !gate.Begin(&w.ticket) {
		e.review(w.job, true)
		return
	}
	c := &call{wait: w}
	started, effects := b.ledger.Begin(w.job, c, waited, time.Now())
	if len(started.Items) == 0 {
		gate.Cancel(&w.ticket)
	} else {
		e.launched = newRun(c, started)
	}
	b.apply(effects)
}

// obey has the ledger carry out the supervisor's verdicts.
func (e *executor) obey(f *failure) {
	b := e.bucket.batcher
	for _, job := range f.jobs {
		resolution, effects := b.ledger.Resolve(job, time.Now())
		if resolution.Retried && job.Kind == messages.KindThrottled {
			b.metrics.RateLimitRetries.Inc()
		}
		if resolution.Halved > 0 {
			b.metrics.Splits.Inc()
		}
		if resolution.FirstSplit {
			b.log(slog.LevelWarn, "batch refused, splitting it", slog.Int("items", resolution.Halved), slog.Any("error", job.Err))
		}
		b.apply(effects)
	}
}

// watch has the System report on quota, in place of the one before, if the batcher
// has a QuotaOf. A bucket changes its quota when it takes a new key.
func (e *executor) watch(quota *supervisor.Quota) {
	b := e.bucket.batcher
	if b.quota != nil || quota == e.quota {
		return
	}
	if quota != nil {
		b.system.quotas.use(quota)
	}
	if e.quota != nil {
		b.system.quotas.leave(e.quota)
	}
	e.quota = quota
}
