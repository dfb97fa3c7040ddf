// Package flow chains asynchronous steps on futures, so that work with long
// waits in it reads top to bottom and holds no goroutine while it waits.
//
// A step is a function that starts something and returns its future. It runs on
// a goroutine of its own, so a slow one stalls nothing else, and one that panics
// fails its own flow with a [messages.PanicError].
//
// Every function takes the flow's context and hands it to the steps. When it
// ends, the flow's future fails at once and no further step starts.
//
// The exception is a write that has succeeded by then, which no OnOrphan will hear
// of. Its value is never dropped: it becomes the flow's answer, or the step that
// waits for it runs, with the ended context. A step that has made a request or been
// handed such a value gets 100 ms to return.
package flow

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/messages"
)

// Then runs next on the value of f. An error in f skips it and is passed on.
func Then[T, U any](ctx context.Context, f *messages.Future[T], next func(context.Context, T) *messages.Future[U]) *messages.Future[U] {
	s := start[U](ctx)
	after(s, f, false, func(value T, err error) {
		if err != nil {
			s.fail(err)
			return
		}
		s.markIf(f.IsWrite()) // next may only pass the value on
		s.follow(next(s.ctx, value))
	})
	return s.future()
}

// Recover runs mend on the error of f, for instance to take a 404 as "absent".
// A value in f skips it and is passed on.
func Recover[T any](ctx context.Context, f *messages.Future[T], mend func(context.Context, error) *messages.Future[T]) *messages.Future[T] {
	s := start[T](ctx)
	f = orFailed(f)
	s.onCancel(func() { s.takeAnswerOf(f) })
	f.Notify(func(_ T, err error) {
		if err == nil {
			s.takeAnswerOf(f)
			return
		}
		s.run(func() {
			s.onCancel(nil)
			s.follow(mend(s.ctx, err))
		})
	})
	return s.future()
}

// Delay returns a future that succeeds after d.
func Delay(ctx context.Context, d time.Duration) *messages.Future[struct{}] {
	s := start[struct{}](ctx)
	timer := time.AfterFunc(d, func() { s.promise.Resolve(struct{}{}, nil) })
	s.future().Notify(func(struct{}, error) { timer.Stop() })
	return s.future()
}

// Poll runs check until done accepts its value, or it fails. The first run is
// at once. Later ones fall on multiples of interval on the clock, so that the
// polls of many flows coincide and can share a batch.
func Poll[T any](ctx context.Context, interval time.Duration, check func(context.Context) *messages.Future[T], done func(T) bool) *messages.Future[T] {
	if interval <= 0 {
		return failed[T](fmt.Errorf("flow: the interval of Poll is %v, but must be positive", interval))
	}
	return repeat(ctx, check, false, func(value T, err error, _ int) (time.Duration, error) {
		if err != nil || done(value) {
			return 0, err
		}
		now := time.Now()
		return now.Truncate(interval).Add(interval).Sub(now), nil
	})
}

// OnConflict runs readAndWrite, and runs it again from its read after each error
// that isConflict accepts, such as a 409 or 412. It backs off from 100 ms to
// about 6 s, with jitter. After that many attempts it fails with a
// [messages.RetryError]. A write whose outcome is unknown is never run again.
func OnConflict[T any](ctx context.Context, attempts int, isConflict func(error) bool, readAndWrite func(context.Context) *messages.Future[T]) *messages.Future[T] {
	if attempts < 1 {
		return failed[T](fmt.Errorf("flow: OnConflict needs at least one attempt, not %d", attempts))
	}
	return repeat(ctx, readAndWrite, true, func(_ T, err error, runs int) (time.Duration, error) {
		switch {
		case err == nil || errors.Is(err, messages.ErrOutcomeUnknown) || !isConflict(err):
			return 0, err
		case runs == attempts:
			return 0, &messages.RetryError{Attempts: runs, Err: err}
		}
		delay := 100 * time.Millisecond << min(runs-1, 6)
		return delay + rand.N(delay/4), nil
	})
}

// Timeout runs step with a context that ends after d, and then fails with
// [context.DeadlineExceeded].
func Timeout[T any](ctx context.Context, d time.Duration, step func(context.Context) *messages.Future[T]) *messages.Future[T] {
	if ctx == nil {
		return failed[T](errNilContext)
	}
	ctx, cancel := context.WithTimeout(ctx, d)
	s := start[T](ctx)
	s.future().Notify(func(T, error) { cancel() })
	s.run(func() { s.follow(step(s.ctx)) })
	return s.future()
}

// All waits for every one of futures, also after one has failed. It gives their
// values in order, and their errors joined. [Then] skips its step after any error,
// so to see the writes that succeeded among them, use [OnDone] or Await.
func All[T any](ctx context.Context, futures ...*messages.Future[T]) *messages.Future[[]T] {
	s := start[[]T](ctx)
	futures = slices.Clone(futures)
	// It is called once all have answered or ctx has ended, so it does not wait long.
	gather := func() {
		values, errs := make([]T, len(futures)), make([]error, len(futures))
		for i, f := range futures {
			values[i], errs[i] = orFailed(f).Await(s.ctx)
			s.markIf(orFailed(f).IsWrite())
		}
		s.promise.Resolve(values, errors.Join(errs...))
	}
	s.onCancel(gather)
	var waiting atomic.Int64
	waiting.Store(int64(len(futures)) + 1)
	arrive := func() {
		if waiting.Add(-1) == 0 {
			gather()
		}
	}
	for _, f := range futures {
		orFailed(f).Notify(func(T, error) { arrive() })
	}
	arrive()
	return s.future()
}

// OnDone calls callback with the answer of f, once, on a goroutine of its own.
// The future it returns has the same answer once callback has returned, or the
// callback's panic.
func OnDone[T any](f *messages.Future[T], callback func(T, error)) *messages.Future[T] {
	s := start[T](context.Background())
	f = orFailed(f)
	f.Notify(func(value T, err error) {
		go guard.Run(func() {
			callback(value, err)
			s.markIf(f.IsWrite())
			s.promise.Resolve(value, err)
		}, s.crashed)
	})
	return s.future()
}
