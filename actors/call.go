package actors

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/internal/metrics"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

// grace is how long a handler has to return after its context has ended.
const grace = 500 * time.Millisecond

// call is one attempt: one permit, and one run of the handler. Its goroutine
// ends with the handler.
type call[In, Out any] struct {
	job          *job[In, Out]
	requests     []*request[In, Out] // with a Share handler, only the oldest
	handler      handler[In, Out]
	attempt      int
	started      moment
	firstStarted moment // of the job's first call
	ctx          context.Context
	cancel       context.CancelFunc
	timeout      *time.Timer
	watchdog     *time.Timer // settles the call if the handler hangs

	// Guarded by Batcher.mu.
	abandoned bool // nobody waits for it any more
	settled   bool
	kept      bool
	signals   permit.Signals

	// Written by settle, for the executor to read.
	setbacks   []setback[In, Out]
	progressed bool // some request got its final answer
	busySince  time.Time
	crash      error
}

// begin enters the call of j in the books. It returns nil if no request is
// left to send, and the requests that do not fit in the batch.
func (k *bucket[In, Out]) begin(j *job[In, Out]) (c *call[In, Out], surplus []*request[In, Out]) {
	b := k.batcher
	b.mu.Lock()
	defer b.mu.Unlock()

	// A caller that has left will be along to dismiss its request.
	left := func(r *request[In, Out]) bool { return r.gone.Load() || r.ctx.Err() != nil && !r.inDoubt }
	var requests []*request[In, Out]
	if b.mode != modeShare {
		requests, j.requests = slices.DeleteFunc(j.requests, left), nil
		if len(requests) > b.sizer.limit {
			surplus = slices.Clone(requests[b.sizer.limit:])
			requests = slices.Delete(requests, b.sizer.limit, len(requests))
		}
	} else if k.sharedJob == j {
		for r := range k.ledger.All() {
			if !left(r) {
				requests = append(requests, r)
				break
			}
		}
	}
	if len(requests) == 0 {
		return nil, nil
	}

	c = &call[In, Out]{job: j, requests: requests, handler: k.handler, attempt: j.history.Calls + 1, started: b.now()}
	if c.attempt == 1 {
		j.firstCalled = c.started
	}
	c.firstStarted = j.firstCalled
	parent := context.WithValue(context.WithoutCancel(requests[0].ctx), attempt.CallKey{}, attempt.Call(c))
	if b.targeted {
		ctx, cancel := context.WithCancelCause(parent)
		c.ctx, c.cancel = ctx, func() { cancel(nil) }
		c.timeout = time.AfterFunc(b.attemptTimeout, func() { cancel(context.DeadlineExceeded) })
	} else {
		c.ctx, c.cancel = context.WithTimeout(parent, b.attemptTimeout)
	}
	c.watchdog = time.AfterFunc(max(b.attemptTimeout, b.attemptTimeout+grace), c.giveUp)
	if b.mode == modeShare {
		k.sharedCall = c
	} else {
		for _, r := range requests {
			r.sent = true
		}
	}
	b.calls[c] = struct{}{}
	b.running++
	return c, surplus
}

// abandon cancels a call that nobody waits for. It needs Batcher.mu.
func (c *call[In, Out]) abandon() {
	if !c.abandoned && !c.settled {
		c.abandoned = true
		c.cancel()
		c.watchdog.Reset(grace)
	}
}

func (c *call[In, Out]) run() {
	b := c.job.bucket.batcher
	if c.attempt == 1 && b.mode != modeShare {
		if b.mode == modeBatch {
			b.metrics.Size.Observe(float64(len(c.requests)))
		}
		b.metrics.QueueWait.ObserveEach(len(c.requests), func(i int) time.Duration { return c.started - c.requests[i].admitted })
	}
	ins := make([]In, len(c.requests))
	for i, r := range c.requests {
		ins[i] = r.in
	}

	var (
		report  report[Out]
		endSpan = func(metrics.CallResult) {}
	)
	defer func() { // deferred, to run after runtime.Goexit too
		guard.Run(func() { endSpan(report.result) }, func(*messages.PanicError) {})
		c.conclude(&report)
	}()
	guard.Run(func() {
		ctx := c.ctx
		if b.system.tracer != nil {
			ctx, endSpan = c.startSpan()
		}
		results, err := c.handler(ctx, ins)
		report = readResults(results, err, len(ins), context.Cause(c.ctx), b.mode != modeShare)
	}, func(crash *messages.PanicError) {
		report = failedReport[Out](metrics.CallPanic, crash)
	})
}

// giveUp stops waiting for a handler that ignores its context.
func (c *call[In, Out]) giveUp() {
	err := fmt.Errorf("%w: the handler did not return in time: %w", messages.ErrOutcomeUnknown, context.DeadlineExceeded)
	c.conclude(new(failedReport[Out](metrics.CallTimeout, err)))
}

// conclude settles the call with the first report that comes.
func (c *call[In, Out]) conclude(report *report[Out]) {
	k := c.job.bucket
	b := k.batcher
	b.mu.Lock()
	late, abandoned := c.settled, c.abandoned
	c.settled = true
	c.watchdog.Stop()
	if c.timeout != nil {
		c.timeout.Stop()
	}
	kept, signals := c.kept, c.signals
	b.mu.Unlock()
	if late {
		for i, r := range c.requests {
			if result := report.of(i); result.reading == nil && b.onOrphan != nil {
				b.adoptOrphan(r.in, result.value)
			}
		}
		return
	}

	if !kept {
		c.cancel()
	}
	if abandoned {
		report.void()
	}
	report.outcome.Signals = signals
	if !report.unsent {
		b.metrics.Calls[report.result].Inc()
	}
	// The quota hears first, so that it has paused before anyone is answered.
	k.gate.Finish(&c.job.ticket, report.outcome)
	c.settle(report)
	k.executor.mailbox.post(finished[In, Out]{c})
	b.stopped()
}

// adoptOrphan runs the hook, and survives it.
func (b *Batcher[In, Out]) adoptOrphan(in In, out Out) {
	guard.Run(func() { b.onOrphan(in, out) }, func(crash *messages.PanicError) {
		b.system.log(slog.LevelError, "OnOrphan crashed", slog.String("batcher", b.name), slog.Any("error", crash))
	})
}

// Tell implements attempt.Call.
func (c *call[In, Out]) Tell(signals permit.Signals) {
	b := c.job.bucket.batcher
	b.mu.Lock()
	defer b.mu.Unlock()
	c.signals = signals
}

// Moved implements attempt.Call.
func (c *call[In, Out]) Moved() {
	b := c.job.bucket.batcher
	b.mu.Lock()
	defer b.mu.Unlock()
	if c.timeout != nil && !c.settled && !c.abandoned && c.timeout.Stop() {
		c.timeout.Reset(b.attemptTimeout)
		c.watchdog.Reset(max(b.attemptTimeout, b.attemptTimeout+grace))
	}
}

// Keep implements attempt.Call.
func (c *call[In, Out]) Keep() context.CancelFunc {
	b := c.job.bucket.batcher
	b.mu.Lock()
	defer b.mu.Unlock()
	c.kept = true
	return c.cancel
}
