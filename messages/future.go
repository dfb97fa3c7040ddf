package messages

import (
	"context"
	"sync"
	"sync/atomic"
)

// Result is the answer to one request.
type Result[T any] struct {
	Value T
	Err   error
}

// Future is an answer that may not have arrived yet. It is resolved once, and
// any number of goroutines may wait for it. Get one from a call that returns
// it, or from a [Promise].
type Future[T any] struct {
	// bound is set before the future is shared; see Promise.Bind.
	bound context.Context
	write atomic.Bool

	mu       sync.Mutex
	resolved atomic.Bool   // set under mu, after result
	result   Result[T]     // constant once resolved
	done     chan struct{} // made for the first waiter: many futures have none
	notify   []func(T, error)
}

// Await returns the answer, or ctx's error if ctx ends first. Ending ctx only
// stops this wait: the request follows the context it was submitted with.
func (f *Future[T]) Await(ctx context.Context) (T, error) {
	if f.resolved.Load() {
		return f.result.Value, f.result.Err
	}
	done := f.Done()
	select {
	case <-done:
	case <-ctx.Done():
		// If the request's own context ended too, its answer is on the way.
		// Leaving without it could drop a success that no hook will hear of.
		// That context may be a child of ctx, which ends a moment later than ctx.
		// Cause waits until the end has reached every child.
		_ = context.Cause(ctx)
		if !f.resolved.Load() && (f.bound == nil || f.bound.Err() == nil) {
			var zero T
			return zero, ctx.Err()
		}
		<-done
	}
	return f.result.Value, f.result.Err
}

// Done returns a channel that is closed once the answer has arrived.
func (f *Future[T]) Done() <-chan struct{} {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.done == nil {
		f.done = make(chan struct{})
		if f.resolved.Load() {
			close(f.done)
		}
	}
	return f.done
}

// Notify calls fn with the answer: at once if it has arrived, and otherwise on
// the goroutine that resolves the future, which may be an actor's. So fn must
// neither block nor panic. Package flow has callbacks without that rule.
func (f *Future[T]) Notify(fn func(T, error)) {
	f.mu.Lock()
	if !f.resolved.Load() {
		f.notify = append(f.notify, fn)
		f.mu.Unlock()
		return
	}
	f.mu.Unlock()
	fn(f.result.Value, f.result.Err)
}

// IsWrite reports whether a success of f stands for something that was done, as
// that of a Batch or Each request does. Package flow never drops such a value.
func (f *Future[T]) IsWrite() bool { return f.write.Load() }

// Promise is the answering side of a [Future]. The zero value is ready to use,
// and must not be copied.
type Promise[T any] struct {
	future Future[T]
}

// Future returns the future that p resolves.
func (p *Promise[T]) Future() *Future[T] { return &p.future }

// Bind declares that p will be resolved promptly once ctx ends. From then on
// Await waits for that answer instead of racing it, so a value is either seen
// by the caller or known to be unclaimed. Call it before sharing the future.
func (p *Promise[T]) Bind(ctx context.Context) { p.future.bound = ctx }

// MarkWrite makes [Future.IsWrite] true. Call it before Resolve, on a promise that
// passes on the answer of a write.
func (p *Promise[T]) MarkWrite() { p.future.write.Store(true) }

// Resolve answers the future, and reports whether it was the first to do so.
func (p *Promise[T]) Resolve(value T, err error) bool {
	f := &p.future
	f.mu.Lock()
	if f.resolved.Load() {
		f.mu.Unlock()
		return false
	}
	f.result = Result[T]{value, err}
	f.resolved.Store(true)
	done, notify := f.done, f.notify
	f.notify = nil
	f.mu.Unlock()

	if done != nil {
		close(done)
	}
	for _, fn := range notify {
		fn(value, err)
	}
	return true
}

// Resolved returns a future that already has its answer.
func Resolved[T any](value T, err error) *Future[T] {
	f := &Future[T]{result: Result[T]{value, err}}
	f.resolved.Store(true)
	return f
}
