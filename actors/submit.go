package actors

import (
	"context"
	"errors"

	"github.com/sluice-actors/sluice/internal/ledger"
	"github.com/sluice-actors/sluice/messages"
)

// request is one caller's question.
type request[In, Out any] struct {
	entry
	in      In
	reply   chan messages.Result[Out] // takes the answer if the caller is in Do,
	promise *messages.Promise[Out]    // and otherwise this does
}

var errNilContext = errors.New("actors: the context is nil")

// Do submits a request and waits for its answer.
//
// If ctx ends first, Do returns at once with an error that matches ctx.Err().
// It matches messages.ErrOutcomeUnknown too if a Batch or Each call was
// carrying the request.
func (b *Batcher[In, Out]) Do(ctx context.Context, in In) (Out, error) {
	if ctx == nil {
		var zero Out
		return zero, errNilContext
	}
	r, ok := b.spares.Get().(*request[In, Out])
	if !ok {
		r = &request[In, Out]{reply: make(chan messages.Result[Out], 1)}
	}
	r.Caller.ctx, r.in = ctx, in
	b.admitter.admit(r, true)

	var result messages.Result[Out]
	reply := r.reply
	select {
	case result = <-reply:
	case <-ctx.Done():
		b.core.withdraw(&r.entry, ctx.Err())
		result = <-reply
	}
	// Once a call has carried a request to success, nothing looks at it again.
	// After any other end, a job or a call may still point at it.
	if result.Err == nil {
		*r = request[In, Out]{reply: reply}
		b.spares.Put(r)
	}
	return result.Value, result.Err
}

// DoAll submits a request for each of ins, and waits for all the answers,
// which it returns in the same order.
func (b *Batcher[In, Out]) DoAll(ctx context.Context, ins []In) []messages.Result[Out] {
	results := make([]messages.Result[Out], len(ins))
	if ctx == nil {
		for i := range results {
			results[i].Err = errNilContext
		}
		return results
	}
	requests, promises := make([]request[In, Out], len(ins)), make([]messages.Promise[Out], len(ins))
	for i, in := range ins {
		requests[i].Caller.ctx, requests[i].in, requests[i].promise = ctx, in, &promises[i]
	}
	b.admitter.admitAll(requests)
	for i := range requests {
		future := promises[i].Future()
		if _, err := future.Await(ctx); err != nil && ctx.Err() != nil {
			b.core.withdraw(&requests[i].entry, ctx.Err())
		}
		results[i].Value, results[i].Err = future.Await(context.Background())
	}
	return results
}

// Submit is Do without the wait: it returns the future of the answer, and
// never blocks. Ending ctx withdraws the request.
func (b *Batcher[In, Out]) Submit(ctx context.Context, in In) *messages.Future[Out] {
	if ctx == nil {
		var zero Out
		return messages.Resolved(zero, errNilContext)
	}
	promise := new(messages.Promise[Out])
	r := &request[In, Out]{in: in, promise: promise}
	r.Caller.ctx = ctx
	if b.core.rules.Handler != ledger.Share {
		promise.MarkWrite()
	}
	if ctx.Done() == nil {
		b.admitter.admit(r, false)
		return promise.Future()
	}
	promise.Bind(ctx)
	b.admitter.admit(r, false)
	stop := context.AfterFunc(ctx, func() { b.core.withdraw(&r.entry, ctx.Err()) })
	promise.Future().Notify(func(Out, error) { stop() })
	return promise.Future()
}

// withdraw answers r with reason, unless it has been answered.
func (b *batcher) withdraw(r *entry, reason error) {
	b.apply(b.ledger.Withdraw(r, reason))
}
