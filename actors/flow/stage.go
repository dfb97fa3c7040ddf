package flow

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/messages"
)

var (
	errNilContext = errors.New("flow: the context is nil")
	errNilFuture  = errors.New("flow: a future is nil")
)

// stage is one link of a flow: a promise that its context can fail.
type stage[T any] struct {
	promise messages.Promise[T]
	ctx     context.Context

	mu sync.Mutex
	// interrupt gives the answer if ctx ends during the present wait. It asks
	// the future being waited for, which knows more than ctx does: that a write
	// was under way, or that it has just succeeded.
	interrupt func() (T, error)
}

func start[T any](ctx context.Context) *stage[T] {
	s := &stage[T]{ctx: ctx}
	if ctx == nil {
		ended, end := context.WithCancel(context.Background())
		end()
		s.ctx = ended // so that no step runs
		s.fail(errNilContext)
	} else if ctx.Done() != nil {
		s.promise.Bind(ctx)
		stop := context.AfterFunc(ctx, s.cancel)
		s.future().Notify(func(T, error) { stop() })
	}
	return s
}

func (s *stage[T]) future() *messages.Future[T] { return s.promise.Future() }

func (s *stage[T]) fail(err error) {
	var zero T
	s.promise.Resolve(zero, err)
}

func (s *stage[T]) crashed(crash *messages.PanicError) { s.fail(crash) }

func (s *stage[T]) onInterrupt(interrupt func() (T, error)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.interrupt = interrupt
}

func (s *stage[T]) cancel() {
	s.mu.Lock()
	interrupt := s.interrupt
	s.mu.Unlock()
	if interrupt == nil {
		s.fail(s.ctx.Err())
		return
	}
	s.promise.Resolve(interrupt())
}

// run calls user code on a new goroutine, unless the flow has been cancelled.
func (s *stage[T]) run(step func()) {
	if s.ctx.Err() == nil {
		go guard.Run(func() {
			if s.ctx.Err() == nil {
				step()
			}
		}, s.crashed)
	}
}

// follow gives s the answer of f.
func (s *stage[T]) follow(f *messages.Future[T]) {
	f = orFailed(f)
	s.onInterrupt(func() (T, error) { return f.Await(s.ctx) })
	f.Notify(func(value T, err error) { s.promise.Resolve(value, err) })
}

// after runs step on the answer of f.
func after[T, U any](s *stage[U], f *messages.Future[T], step func(T, error)) {
	f = orFailed(f)
	s.onInterrupt(func() (zero U, _ error) {
		if _, err := f.Await(s.ctx); errors.Is(err, s.ctx.Err()) {
			return zero, err
		}
		return zero, s.ctx.Err()
	})
	f.Notify(func(value T, err error) { s.run(func() { step(value, err) }) })
}

// repeat runs step for as long as decide gives a positive delay to wait before
// the next run. It uses one stage however often it goes round.
func repeat[T any](ctx context.Context, step func(context.Context) *messages.Future[T], decide func(value T, err error, runs int) (time.Duration, error)) *messages.Future[T] {
	s := start[T](ctx)
	var round func(runs int)
	round = func(runs int) {
		after(s, step(s.ctx), func(value T, err error) {
			delay, err := decide(value, err, runs)
			if delay <= 0 {
				s.promise.Resolve(value, err)
				return
			}
			after(s, Delay(s.ctx, delay), func(struct{}, error) { round(runs + 1) })
		})
	}
	s.run(func() { round(1) })
	return s.future()
}

func failed[T any](err error) *messages.Future[T] {
	var zero T
	return messages.Resolved(zero, err)
}

func orFailed[T any](f *messages.Future[T]) *messages.Future[T] {
	if f == nil {
		return failed[T](errNilFuture)
	}
	return f
}
