package actors

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

// Close refuses new requests with messages.ErrClosed, closes every window, and
// waits until all requests are answered, all hooks have returned and all actors
// have stopped. Requests that the batcher's own handlers and OnOrphan make
// meanwhile are served.
//
// If ctx ends first, the requests that are left fail with messages.ErrClosed,
// calls under way are cancelled and given a moment to return, and the error
// matches ctx.Err(). Close may be called more than once. It frees the Name.
//
// A handler that calls Close with its own context gets an error. OnOrphan must
// not wait for Close, which would wait for it in turn until ctx ends.
func (b *Batcher[In, Out]) Close(ctx context.Context) error { return b.core.close(ctx) }

func (b *batcher) close(ctx context.Context) error {
	if ctx == nil {
		return errNilContext
	}
	if enclosingCall(ctx).within(func(call *nesting) bool { return call.batcher == b }) {
		return errCloseFromHandler
	}
	b.drain()
	b.awaitQuiet(ctx.Done())
	return b.finish(ctx)
}

// Close closes every batcher as [Batcher.Close] does, and refuses new ones. The
// batchers drain together, so a handler or an OnOrphan of one can still use
// another. It may be called more than once.
//
// A handler's requests are known by its context. Those of OnOrphan cannot be told
// from others, so while such a hook runs, any request is admitted and drained. So
// that this ends, work that was set off during Close can set off more only once.
func (s *System) Close(ctx context.Context) error {
	if ctx == nil {
		return errNilContext
	}
	if enclosingCall(ctx).within(func(call *nesting) bool { return call.batcher.system == s }) {
		return errCloseFromHandler
	}
	s.mu.Lock()
	s.closing.Store(true)
	s.mu.Unlock()

	batchers := s.allBatchers()
	for _, b := range batchers {
		b.drain()
	}
	// A batcher that was quiet can get new work from one that was not yet.
	for seen := int64(-1); ctx.Err() == nil && seen != s.lateAdmissions.Load(); {
		seen = s.lateAdmissions.Load()
		for _, b := range batchers {
			b.awaitQuiet(ctx.Done())
		}
	}
	errs := make([]error, len(batchers))
	var finishing sync.WaitGroup
	for i, b := range batchers {
		finishing.Go(func() { errs[i] = b.finish(ctx) })
	}
	finishing.Wait()
	s.quotas.dropIdle()

	s.mu.Lock()
	hooks := s.onClose
	s.closed, s.onClose = true, nil
	s.mu.Unlock()
	for _, hook := range hooks {
		hook()
	}
	s.metrics.Retire()
	return cmp.Or(errs...)
}

// OnClose has Close call fn once, after the batchers have stopped, to release
// what their handlers used. If they have stopped already, it calls fn at once.
func (s *System) OnClose(fn func()) {
	s.mu.Lock()
	closed := s.closed
	if !closed {
		s.onClose = append(s.onClose, fn)
	}
	s.mu.Unlock()
	if closed {
		fn()
	}
}

var errCloseFromHandler = errors.New("actors: a handler cannot call Close, which would wait for it")

func (b *batcher) drain() {
	b.closing.Store(true)
	b.apply(b.ledger.Drain())
}

// awaitQuiet reports whether no actor, call or hook was left before giveUp.
func (b *batcher) awaitQuiet(giveUp <-chan struct{}) bool {
	quiet := b.ledger.Quiet()
	if quiet == nil {
		return true
	}
	select {
	case <-quiet:
		return true
	case <-giveUp:
		return false
	}
}

// finish refuses all requests, fails those that ctx has no time for, and releases
// what the batcher holds.
func (b *batcher) finish(ctx context.Context) (err error) {
	b.ledger.Seal()
	if !b.awaitQuiet(ctx.Done()) && b.abort() {
		err = fmt.Errorf("actors: batcher %q was closed before it had drained: %w", b.name, ctx.Err())
	}
	b.released.Do(func() {
		if b.quota != nil {
			b.system.quotas.drop(b.quota)
		}
		b.overseer.remove()
		b.system.remove(b.name)
	})
	return err
}

// abort fails all that is left, and reports whether any work was cut short.
func (b *batcher) abort() bool {
	_, hooks := b.hooks.oldest()
	pending, e := b.ledger.Abort()
	b.apply(e)
	patience, cancel := context.WithTimeout(context.Background(), abortPatience)
	defer cancel()
	return !b.awaitQuiet(patience.Done()) || pending || hooks
}

// abortPatience outlasts the grace of the calls that abort cancels, so only a hook
// can still be running at its end.
const abortPatience time.Duration = 2 * grace
