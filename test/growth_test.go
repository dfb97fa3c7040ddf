package test

import (
	"context"
	"runtime"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

func TestCancelledKeysLeaveNoBucketsBehind(t *testing.T) {
	inWorld(t, func(w *world) {
		b := w.batcher(options{Key: identity, MaxPending: 10, Batch: new(journal).batch(nil)})
		for key := range 1000 {
			ctx, cancel := context.WithCancel(w.Context())
			future := b.Submit(ctx, key)
			cancel()
			w.wantError(errorOf(future), context.Canceled)
		}
		wantBetween(w, "buckets", w.metric("batcher_buckets"), 1, 10)
	})
}

func TestQuotasThatNoBucketUsesAreReleased(t *testing.T) {
	inWorld(t, func(w *world) {
		quotas := make([]weak.Pointer[supervisor.Quota], 300)
		b := w.batcher(options{Key: identity, Each: new(journal).each(nil), QuotaOf: func(key int) *supervisor.Quota {
			quota := newQuota(supervisor.QuotaConfig{Rate: 1})
			quotas[key-1] = weak.Make(quota)
			return quota
		}})
		w.wantServed(b, upTo(300)...)
		want(w, "quotas with a label each", w.metric("quota_rate"), 300)
		pass(time.Minute)
		want(w, "idle quotas in the metrics", w.metric("quota_rate"), 64)
		pass(time.Hour)
		want(w, "after an hour", w.metric("quota_rate"), 0)
		runtime.GC()
		for _, quota := range quotas {
			want(w, "a quota is still held", quota.Value() != nil, false)
		}
	})
}

func TestANewQuotaTakesTheLabelOfItsIdlePredecessor(t *testing.T) {
	inWorld(t, func(w *world) {
		b := w.batcher(options{Key: identity, Each: new(journal).each(nil), QuotaOf: func(key int) *supervisor.Quota {
			return newQuota(supervisor.QuotaConfig{Name: "host", Rate: float64(key)})
		}})
		w.wantServed(b, 1)
		pass(2 * time.Minute)
		w.wantServed(b, 2)
		w.wantServed(b, 3)
		synctest.Wait()
		want(w, "the successor", w.metric("quota_rate", "host"), 2)
		want(w, "one that came while that was in use", w.metric("quota_rate", "host_2"), 3)
	})
}

func TestOneSlowCallDoesNotBreakBatchesUp(t *testing.T) {
	for slowItems, calls := range map[int]int{1: 1, 3: 2} {
		inWorld(t, func(w *world) {
			var j journal
			b := w.batcher(options{TargetLatency: time.Second, Batch: j.batch(func(n int, _ []int) error {
				if n == 1 {
					time.Sleep(10 * time.Second)
				}
				return nil
			})})
			w.wantServed(b, upTo(slowItems)...)
			w.wantServed(b, upTo(500)...)
			want(w, "calls for 500 items", j.count()-1, calls)
		})
	}
}

func TestASlowKeyDoesNotBreakBatchesUp(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		b := w.batcher(options{Key: func(int) int { time.Sleep(40 * ms); return 0 }, Batch: j.batch(nil)})
		w.wantServed(b, upTo(50)...)
		want(w, "calls for DoAll", j.count(), 1)

		var callers []*messages.Future[error]
		for i := range 50 {
			callers = append(callers, async(func() error { return errorOf(b.Submit(w.Context(), i)) }))
		}
		wantSlice(w, "errors", wantSuccess(w, callers...), make([]error, 50)...)
		want(w, "calls for concurrent callers", j.count()-1, 1)

		wantSuccess(w, submitAll(w.Context(), b, upTo(20))...)
		want(w, "calls for a loop of Submit that ends within MaxTimeout", j.count()-2, 1)
	})
}

func TestASlowKeyHoldsNoOtherKeysWindowOpen(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		b := w.batcher(options{Key: func(in int) int { time.Sleep(time.Duration(in) * ms); return in }, Batch: j.batch(nil)})
		wantSuccess(w, b.Submit(w.Context(), 0), b.Submit(w.Context(), 100))
		wantSlice(w, "calls", j.times(w.start), 35*ms, 235*ms)
	})
}

func TestAHandlerThatResubmitsItselfKeepsABoundedChainOfContexts(t *testing.T) {
	type key string
	const last = 500
	for name, resubmit := range map[string]func(context.Context, *actors.Batcher[int, int], int){
		"Submit": func(ctx context.Context, b *actors.Batcher[int, int], n int) { b.Submit(ctx, n) },
		"Do":     func(ctx context.Context, b *actors.Batcher[int, int], n int) { go b.Do(ctx, n) }, //nolint:errcheck // the last call reports
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				var (
					b     *actors.Batcher[int, int]
					early [2]weak.Pointer[[64]int] // a value and a key
					final messages.Promise[context.Context]
				)
				keyOf := func(n int) (k *[64]int) {
					if k = new([64]int); n == 10 {
						early[1] = weak.Make(k)
					}
					return k
				}
				handler := func(ctx context.Context, n int) (int, error) {
					time.Sleep(ms / 2)
					switch n {
					case 2:
						ctx = messages.WithTenant(messages.WithPriority(ctx, messages.Low), "tenant")
					case 10:
						value := new([64]int)
						ctx, early[0] = context.WithValue(ctx, key("early"), value), weak.Make(value)
					case last:
						final.Resolve(ctx, nil)
						return 0, nil
					}
					resubmit(context.WithValue(context.WithoutCancel(ctx), key("latest"), n), b, n+1)
					time.Sleep(ms) // so that the next call begins before this one ends
					return 0, nil
				}
				b = must(actors.NewBatcher(w.sys, actors.Options[*[64]int, int, int]{Key: keyOf, Eager: true, Quota: unlimited(), Each: handler}))
				b.Submit(context.WithValue(w.Context(), key("first"), true), 0)
				ctx := must(final.Future().Await(w.Context()))
				pass(time.Minute)
				runtime.GC()
				want(w, "an early value is kept alive", early[0].Value() != nil, false)
				want(w, "an early call is kept alive", early[1].Value() != nil, false)
				want(w, "the first request's value", ctx.Value(key("first")), any(true))
				want(w, "the latest value", ctx.Value(key("latest")), any(last-1))
				want(w, "priority", messages.PriorityFrom(ctx), messages.Low)
				want(w, "tenant", messages.TenantFrom(ctx), "tenant")
			})
		})
	}
}

// brokenError has a method that panics on a nil pointer.
type brokenError struct{ is error }

func (*brokenError) Error() string          { return "broken" }
func (e *brokenError) Is(target error) bool { return e.is == target }

func TestAnErrorWhoseMethodsPanicFailsOnlyItsRequest(t *testing.T) {
	for name, broken := range map[string]error{
		"as it is": (*brokenError)(nil), "marked": messages.Transient((*brokenError)(nil)), "a nil mark": (*messages.Failure)(nil),
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				results := w.batcher(options{Batch: func(context.Context, int, []int) ([]messages.Result[int], error) {
					return []messages.Result[int]{{Err: broken}, {Value: 4}}, nil
				}}).DoAll(w.Context(), upTo(2))
				_ = wantAs[*messages.PanicError](w, results[0].Err)
				want(w, "the other", results[1], messages.Result[int]{Value: 4})
			})
		})
	}
}

func TestASlowKeyCostsNoNeighbourItsDeadline(t *testing.T) {
	inWorld(t, func(w *world) {
		var calls journal
		b := w.batcher(options{Batch: calls.batch(nil), Key: func(in int) int {
			time.Sleep(time.Duration(in) * ms)
			return 0
		}})
		slow := b.Submit(w.Context(), 600)
		wantSuccess(w, b.Submit(w.timeout(500*ms), 0), slow)
	})
}
