package actors

import (
	"sync"
	"time"

	"github.com/sluice-actors/sluice/internal/ledger"
	"github.com/sluice-actors/sluice/internal/list"
	"github.com/sluice-actors/sluice/internal/outcome"
)

// ending is what came of a call. As a task, it settles that call.
type ending struct {
	call    *call
	outcome outcome.Call
	values  values
	node    list.Node[task]
}

// settle tells the quota, the ledger, the callers and the supervisor. It does not go
// through the executor, so that a write that succeeded is reported even if that actor
// has crashed or stopped.
func (end *ending) settle() {
	c, ended := end.call, &end.outcome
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
	b.applyWith(e, end.values)
	if len(failures) > 0 || ended.Crash != nil {
		spendRetry := sync.OnceValue(func() bool { return gate.SpendRetry(&c.ticket) })
		c.bucket.executor.Post(failed{newFailure(failures, ended.Crash, spendRetry)})
	}
}

// orphan hands OnOrphan the successes of a handler that has outlasted its grace.
func (end *ending) orphan(items []*entry) {
	for i, r := range items {
		if end.outcome.Item(i).Succeeded() {
			end.call.batcher.orphaned(end.values.orphan(r, i), r.Caller.generation)
		}
	}
}

func (end *ending) perform() *call {
	end.settle()
	return nil
}

func (end *ending) place() *list.Node[task] { return &end.node }
