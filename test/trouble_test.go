package test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

func alwaysFails(int, int) error { return messages.Transient(errAPI) }

func TestABrokenBatcherHoldsBackNoOtherOnItsQuota(t *testing.T) {
	for _, requests := range []int{3, 50} {
		inWorld(t, func(w *world) {
			quota := newQuota(supervisor.QuotaConfig{Rate: 20})
			broken := w.batcher(options{Name: "broken", Quota: quota, Each: new(journal).each(alwaysFails)})
			doomed := submitAll(w.Context(), broken, upTo(requests))
			w.wantServed(w.batcher(options{Name: "healthy", Quota: quota, Each: new(journal).each(nil)}), upTo(100)...)
			wantBetween(w, "time", w.elapsed(), 5*time.Second, 6*time.Second)
			want(w, "breaker", quota.Snapshot().Breaker, supervisor.BreakerClosed)
			for _, f := range doomed {
				w.wantError(errorOf(f), errAPI)
			}
		})
	}
}

func TestOneRequestsAttemptsDoNotOpenTheBreaker(t *testing.T) {
	inWorld(t, func(w *world) {
		b := w.batcher(options{Eager: true, Each: new(journal).each(func(_, in int) error {
			if in == 10 {
				return messages.Transient(errAPI)
			}
			return nil
		})})
		for _, in := range upTo(100) {
			_, err := b.Do(w.Context(), in)
			want(w, "failed", err != nil, in == 10)
		}
	})
}

func TestAnyAnswerIsHealth(t *testing.T) {
	inWorld(t, func(w *world) {
		f, fault := newFlaky(w), messages.Transient(errAPI)
		for range 5 {
			f.answer(4, fault, supervisor.BreakerClosed)
			f.answer(1, errAPI, supervisor.BreakerClosed)
		}
		f.answer(5, fault, supervisor.BreakerOpen)
		pass(24 * time.Hour)
		f.answer(2, errAPI, supervisor.BreakerClosed)
	})
}

func TestABlipCostsAQueueAboutItsLength(t *testing.T) {
	for _, blip := range []time.Duration{time.Second, 4 * time.Second, 20 * time.Second} {
		inWorld(t, func(w *world) {
			var j journal
			w.wantServed(w.batcher(options{Quota: newQuota(supervisor.QuotaConfig{Rate: 100}), Each: j.each(func(int, int) error {
				if w.elapsed() < blip {
					return messages.Transient(errAPI)
				}
				return nil
			})}), upTo(100)...)
			wantBetween(w, "time", w.elapsed(), blip, blip*3/2+1500*ms)
			wantBetween(w, "calls", j.count(), 105, 120)
		})
	}
}

func TestABatcherFailsFastInAnOutageUnlessTheBreakerIsOff(t *testing.T) {
	for _, off := range []bool{false, true} {
		inWorld(t, func(w *world) {
			var j journal
			quota := newQuota(supervisor.QuotaConfig{Rate: 100, RetryBudget: 1000, DisableBreaker: off})
			b := w.batcher(options{Quota: quota, Each: j.each(alwaysFails)})
			for _, result := range b.DoAll(w.Context(), upTo(100)) {
				want(w, "circuit open", errors.Is(result.Err, messages.ErrCircuitOpen), !off)
			}
			if off {
				want(w, "calls", j.count(), 500)
				want(w, "breaker", quota.Snapshot().Breaker, supervisor.BreakerClosed)
				return
			}
			wantBetween(w, "time", w.elapsed(), 30*time.Second, 31*time.Second)
			wantBetween(w, "calls", j.count(), 5, 20)
			want(w, "metric", w.metric("quota_breaker_state"), 2)
			w.wantError(errorOf(b.Submit(w.Context(), 1)), messages.ErrCircuitOpen, errAPI)
			wantBetween(w, "time of a new request", w.elapsed(), 30*time.Second, 31*time.Second)
		})
	}
}

func TestAnItemThatIsAlwaysThrottledSlowsNoOtherAndGivesUp(t *testing.T) {
	inWorld(t, func(w *world) {
		b := w.batcher(options{Eager: true, Each: new(journal).each(func(_, in int) error {
			if in == 0 {
				return messages.Throttled(errAPI, 0)
			}
			time.Sleep(50 * ms)
			return nil
		})})
		doomed := b.Submit(w.Context(), 0)
		w.wantServed(b, upTo(100)...)
		wantBetween(w, "time of the others", w.elapsed(), 0, 1500*ms)
		for !isDone(doomed) && w.elapsed() < time.Hour {
			started := time.Now()
			w.wantServed(b, 1)
			wantBetween(w, "time of a later one", time.Since(started), 0, 100*ms)
			pass(time.Second)
		}
		wantBetween(w, "its time", w.elapsed(), 5*time.Minute, 6*time.Minute)
		w.wantError(errorOf(doomed), errAPI)
	})
}

func TestABatchThatPartlySucceedsIsProgress(t *testing.T) {
	for _, hint := range []time.Duration{0, time.Second} {
		inWorld(t, func(w *world) {
			var (
				mu      sync.Mutex
				taken   = map[time.Duration]int{}
				handler = func(_ context.Context, _ int, in []int) ([]messages.Result[int], error) {
					mu.Lock()
					defer mu.Unlock()
					results, second := doubled(in), w.elapsed().Truncate(time.Second)
					for i := range results {
						if taken[second]++; taken[second] > 25 {
							results[i] = messages.Result[int]{Err: messages.Throttled(errAPI, hint)}
						}
					}
					return results, nil
				}
			)
			w.wantServed(w.batcher(options{Batch: handler}), upTo(1000)...)
			wantBetween(w, "time", w.elapsed(), 39*time.Second, 2*39*time.Second)
		})
	}
}

func TestNestedCallsPassTheCapOnCallsInFlight(t *testing.T) {
	inWorld(t, func(w *world) {
		quota := newQuota(supervisor.QuotaConfig{})
		inner := w.batcher(options{Name: "inner", Quota: quota, Each: new(journal).each(func(int, int) error { time.Sleep(5 * time.Second); return nil })})
		w.wantServed(w.batcher(options{Name: "outer", Quota: quota, Each: inner.Do}), upTo(300)...)
		wantBetween(w, "time", w.elapsed(), 15*time.Second, 30*time.Second)
	})
}

func TestAProbesNestedCallPassesTheHalfOpenBreaker(t *testing.T) {
	inWorld(t, func(w *world) {
		var (
			b         *actors.Batcher[int, int]
			recovered atomic.Bool
		)
		b = w.batcher(options{Key: identity, Strategy: supervisor.Strategy{MaxAttempts: 1}, Each: func(ctx context.Context, in int) (int, error) {
			switch {
			case !recovered.Load():
				return 0, messages.Transient(errAPI)
			case in > 0:
				_, err := b.Do(ctx, -in)
				return 2 * in, err
			}
			return 0, nil
		}})
		b.DoAll(w.Context(), upTo(5))
		w.wantError(errorOf(b.Submit(w.Context(), 1)), messages.ErrCircuitOpen)
		recovered.Store(true)
		pass(time.Second)
		w.wantServed(b, 1)
		wantBetween(w, "time", w.elapsed(), time.Second, 2*time.Second)
	})
}
