package flow

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/messages"
)

var (
	errNilContext = errors.New("flow: the context is nil")
	errNilFuture  = errors.New("flow: a future is nil")
)

// stepGrace is how long a step that may hold the answer of a write has to return,
// once the flow's context has ended.
const stepGrace = 100 * time.Millisecond

// stage is one link of a flow: a promise that its context can fail.
type stage[T any] struct {
	promise messages.Promise[T]
	ctx     *attempt.Step // the flow's, as the steps get it
	// endedAtStart is set if ctx had ended before the stage was made. Its caller
	// then still holds any future that it was given.
	endedAtStart bool

	mu      sync.Mutex
	running int // steps
	// interrupt answers if ctx ends during the present wait. It asks the future
	// being waited for, which knows more than ctx does: that a write was under way,
	// or that it has just succeeded.
	interrupt func()
}

func start[T any](ctx context.Context) *stage[T] {
	s := new(stage[T])
	if ctx == nil {
		ended, end := context.WithCancel(context.Background())
		end()
		s.ctx, s.endedAtStart = attempt.NewStep(ended), true // so that no step runs
		s.fail(errNilContext)
		return s
	}
	attempt.NoteRequest(ctx, false) // if a step starts this flow, it may soon hold a write
	s.ctx, s.endedAtStart = attempt.NewStep(ctx), ctx.Err() != nil
	if ctx.Done() != nil {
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

func (s *stage[T]) markIf(write bool) {
	if write || s.ctx.Wrote() {
		s.promise.MarkWrite()
	}
}

func (s *stage[T]) onCancel(interrupt func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.interrupt = interrupt
}

// cancel answers a flow whose context has ended. It is called again by each step
// that returns after that.
func (s *stage[T]) cancel() {
	s.mu.Lock()
	interrupt, running := s.interrupt, s.running > 0
	s.mu.Unlock()
	switch {
	case running && s.ctx.Requested():
		s.failAfterGrace()
	case interrupt != nil:
		guard.Run(interrupt, s.crashed) // it looks inside the user's errors
	default:
		s.fail(s.ctx.Err())
	}
}

func (s *stage[T]) failAfterGrace() {
	timer := time.AfterFunc(stepGrace, func() { s.fail(attempt.Because(messages.ErrOutcomeUnknown, s.ctx.Err())) })
	s.future().Notify(func(T, error) { timer.Stop() })
}

// run calls user code on a new goroutine, unless the flow has been cancelled.
func (s *stage[T]) run(step func()) {
	if s.ctx.Err() == nil {
		s.runAnyway(func() {
			if s.ctx.Err() == nil {
				step()
			}
		})
	}
}

func (s *stage[T]) runAnyway(step func()) {
	s.countRunning(1)
	go guard.Run(func() {
		step()
		if s.countRunning(-1); s.ctx.Err() != nil {
			s.cancel()
		}
	}, s.crashed)
}

func (s *stage[T]) countRunning(steps int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.running += steps
}

// follow gives s the answer of f.
func (s *stage[T]) follow(f *messages.Future[T]) {
	f = orFailed(f)
	s.onCancel(func() { s.takeAnswerOf(f) })
	f.Notify(func(T, error) { s.takeAnswerOf(f) })
}

// takeAnswerOf needs f to have its answer, or the flow's context to have ended.
func (s *stage[T]) takeAnswerOf(f *messages.Future[T]) {
	value, err := f.Await(s.ctx)
	s.markIf(f.IsWrite())
	s.promise.Resolve(value, err)
}

// after runs step on the answer of f. If that is the success of a write, it does
// so even if the context has ended meanwhile. write says that f is one, whatever
// it says itself.
func after[T, U any](s *stage[U], f *messages.Future[T], write bool, step func(T, error)) {
	f = orFailed(f)
	keeps := func(err error) bool { return err == nil && (write || f.IsWrite() || s.ctx.Wrote()) && !s.endedAtStart }
	s.onCancel(func() {
		switch _, err := f.Await(s.ctx); {
		case keeps(err):
			s.failAfterGrace() // the step is under way
		case errors.Is(err, s.ctx.Err()):
			s.fail(err)
		case errors.Is(err, messages.ErrOutcomeUnknown):
			s.fail(attempt.Because(s.ctx.Err(), err))
		default:
			s.fail(s.ctx.Err())
		}
	})
	f.Notify(func(value T, err error) {
		if keeps(err) && (s.ctx.Err() == nil || !s.answered()) {
			s.runAnyway(func() { step(value, err) })
		} else {
			s.run(func() { step(value, err) })
		}
	})
}

func (s *stage[T]) answered() bool {
	select {
	case <-s.future().Done():
		return true
	default:
		return false
	}
}

// repeat runs step for as long as decide gives a positive delay to wait before
// the next run. It uses one stage however often it goes round. write is as in after.
func repeat[T any](ctx context.Context, step func(context.Context) *messages.Future[T], write bool, decide func(value T, err error, runs int) (time.Duration, error)) *messages.Future[T] {
	s := start[T](ctx)
	var round func(runs int)
	round = func(runs int) {
		f := orFailed(step(s.ctx))
		after(s, f, write, func(value T, err error) {
			delay, err := decide(value, err, runs)
			if delay <= 0 {
				s.markIf(write || f.IsWrite())
				s.promise.Resolve(value, err)
				return
			}
			after(s, Delay(s.ctx, delay), false, func(struct{}, error) { round(runs + 1) })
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
