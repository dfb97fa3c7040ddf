package actors

import (
	"context"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/internal/ledger"
	"github.com/sluice-actors/sluice/internal/list"
	"github.com/sluice-actors/sluice/internal/outcome"
	"github.com/sluice-actors/sluice/messages"
)

// run is what a call's handler is given, and what comes of that.
type run struct {
	call    *call
	ctx     context.Context
	started ledger.Started[caller]
	outcome outcome.Call
	values  values
	node    list.Node[task]
}

func newRun(c *call, started ledger.Started[caller]) *run {
	return &run{call: c, ctx: c.start(&started), started: started, values: c.bucket.batcher.noValues}
}

// handle calls the handler, and has the call settled.
func (r *run) handle() {
	b := r.call.batcher
	var span *span
	defer func() { // deferred, to run after runtime.Goexit too
		span.end(&r.outcome)
		// Only a success may wait in the queue, as the quota must hear of trouble at once.
		if r.outcome.Result != outcome.Success || !b.runQueue.join(r) {
			r.settle()
		}
	}()
	guard.Run(func() {
		r.ctx, span = r.call.startSpan(r.ctx, r.started.Attempt)
		r.outcome, r.values = b.handler.handle(r.ctx, r.started.Key, r.started.Items)
	}, func(crash *messages.PanicError) { r.outcome = outcome.Crashed(crash) })
}

// settle ends the call with the first outcome that comes. It does not go through the
// executor, so that a write that succeeded is reported even if that actor has crashed
// or stopped.
func (r *run) settle() {
	c, ended := r.call, &r.outcome
	if !c.finish(ended) {
		r.orphan()
		return
	}
	b, gate := c.bucket.batcher, c.wait.quota.Gate()
	defer b.ledger.Release()
	// The quota hears first, so that it has paused before anyone is answered.
	if gate.Finish(&c.ticket, ended.Quota) {
		ended.Throttled()
	}
	if !ended.Unsent {
		b.metrics.Calls[ended.Result].Inc()
	}
	e := b.ledger.Settle(c.job, ended, time.Now())
	var failures []ledger.Failure[caller]
	if e != nil {
		failures = e.Failures
	}
	b.applyWith(e, r.values)
	if len(failures) > 0 || ended.Crash != nil {
		spendRetry := sync.OnceValue(func() bool { return gate.SpendRetry(&c.ticket) })
		c.bucket.executor.PostUserMessage(failed{newFailure(failures, ended.Crash, spendRetry)})
	}
}

// orphan hands OnOrphan the successes of a handler that has outlasted its grace.
func (r *run) orphan() {
	for i, item := range r.started.Items {
		if r.outcome.Item(i).Succeeded() {
			r.call.batcher.orphaned(r.values.orphan(item, i), item.Caller.generation)
		}
	}
}

// perform implements task, for a run whose handler has returned.
func (r *run) perform() *run {
	r.settle()
	return nil
}

func (r *run) place() *list.Node[task] { return &r.node }
