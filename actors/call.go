package actors

import (
	"context"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/internal/ledger"
	"github.com/sluice-actors/sluice/internal/outcome"
	"github.com/sluice-actors/sluice/internal/permit"
)

// grace is how long a handler has to return after its context has ended.
const grace = 500 * time.Millisecond

// call is one attempt: one permit, and one run of the handler. It is what the
// handler's context keeps, which may be for long.
type call struct {
	*wait
	nesting
	context callContext

	mu          sync.Mutex
	cancel      context.CancelCauseFunc // ends the handler's context
	timer       *time.Timer             // runs to the timeout, and then through the grace
	signals     permit.Signals
	hungAtTimer bool // the timer is set to the end of the grace, and not to the timeout
	abandoned   bool // nobody waits for it any more
	kept        bool // its context is to outlive it
}

// start returns the handler's context, which has the values of the oldest
// request's, and starts the clock of the attempt.
func (c *call) start(started *ledger.Started[caller]) context.Context {
	b, oldest := c.bucket.batcher, &started.Items[0].Caller
	c.context.inherit(oldest.ctx, c)
	var ctx context.Context = &c.context

	c.mu.Lock()
	defer c.mu.Unlock()
	c.nesting = nesting{
		generation: oldest.generation, batcher: b,
		quota: c.wait.quota, depth: started.Depth, resource: started.Resource, key: started.Key,
	}
	c.outer.Store(oldest.outer)
	if b.rules.Transport { // its timeout can move: see attempt.Call
		ctx, c.cancel = context.WithCancelCause(ctx)
		c.timer = time.AfterFunc(b.attemptTimeout, c.onTimer)
	} else {
		var cancel context.CancelFunc
		c.deadline = time.Now().Add(b.attemptTimeout)
		ctx, cancel = context.WithDeadline(ctx, c.deadline)
		c.cancel, c.hungAtTimer = func(error) { cancel() }, true
		c.timer = time.AfterFunc(max(b.attemptTimeout, b.attemptTimeout+grace), c.onTimer)
	}
	if c.abandoned {
		c.interrupt(nil)
	}
	return ctx
}

// interrupt ends the handler's context, and starts the grace. It needs c.mu.
func (c *call) interrupt(cause error) {
	c.cancel(cause)
	c.hungAtTimer = true
	c.timer.Reset(grace)
}

// onTimer ends the context at the timeout, and after the grace stops waiting for
// a handler that ignores it.
func (c *call) onTimer() {
	c.mu.Lock()
	hung := c.hungAtTimer
	if !hung && !c.ended.Load() {
		c.interrupt(context.DeadlineExceeded)
	}
	c.mu.Unlock()
	if hung {
		(&run{call: c, outcome: outcome.Hung(), values: c.batcher.noValues}).settle()
	}
}

// finish stops the clock, adds what the call itself knows to ended, and reports
// whether it was the first to do so.
func (c *call) finish(ended *outcome.Call) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ended.Swap(true) {
		return false
	}
	c.timer.Stop()
	c.skipEnded()
	if !c.kept {
		c.cancel(nil)
	}
	if c.abandoned {
		ended.Abandoned()
	}
	ended.Quota.Signals = c.signals
	return true
}

// Abandon implements ledger.Call.
func (c *call) Abandon() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.abandoned && !c.ended.Load() && c.cancel != nil {
		c.interrupt(nil)
	}
	c.abandoned = true
}

// Tell implements attempt.Call.
func (c *call) Tell(signals permit.Signals) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.signals = signals
}

// Moved implements attempt.Call.
func (c *call) Moved() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.hungAtTimer && c.timer.Stop() {
		c.timer.Reset(c.bucket.batcher.attemptTimeout)
	}
}

// Keep implements attempt.Call.
func (c *call) Keep() context.CancelFunc {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.kept = true
	cancel := c.cancel
	return func() { cancel(nil) }
}
