package test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/internal/long"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

func TestBatchersThatShareAQuotaShareItsRate(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		quota := newQuota(supervisor.QuotaConfig{Rate: 10, Burst: 5})
		key := func(in int) int { return in % 25 }
		first := submitAll(w.Context(), w.batcher(options{Name: "a", Key: key, Quota: quota, Each: j.each(nil)}), upTo(100))
		w.wantServed(w.batcher(options{Name: "b", Key: key, Quota: quota, Each: j.each(nil)}), upTo(100)...)
		wantSuccess(w, first...)
		wantPaced(w, &j, 10, 5)
		want(w, "time", w.elapsed(), 35*ms+19500*ms)
	})
}

func TestRetriesAndSplitsPassTheQuotaToo(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		w.wantServed(w.batcher(options{
			MaxItems: 4, Quota: newQuota(supervisor.QuotaConfig{Rate: 5, Burst: 2}),
			Batch: j.batch(func(n int, in []int) error {
				switch {
				case n%4 == 1 && len(in) > 1:
					return messages.BadItem(errAPI)
				case n%2 == 1 && n < 40:
					return messages.Transient(errAPI)
				}
				return nil
			}),
			Strategy: supervisor.Strategy{MaxAttempts: 20},
		}), upTo(80)...)
		wantBetween(w, "calls", j.count(), 40, 200)
		wantPaced(w, &j, 5, 2)
	})
}

func TestCallsInFlightAreCapped(t *testing.T) {
	inWorld(t, func(w *world) {
		b := w.batcher(options{Each: new(journal).each(func(int, int) error { time.Sleep(20 * time.Second); return nil })})
		futures := submitAll(w.Context(), b, upTo(300))
		pass(15 * time.Second)
		want(w, "in flight", w.metric("batcher_calls_in_flight"), 100)
		want(w, "queued", w.metric("batcher_queue_depth", "normal"), 200)
		want(w, "oldest", w.metric("batcher_oldest_request_age_seconds"), 15)
		wantSuccess(w, futures...)
	})
}

func TestAnUnknownLimitIsFoundAndFollowedUp(t *testing.T) {
	long.Only(t)
	inWorld(t, func(w *world) {
		limit := ibmsim.Limit{Rate: 20, Hint: ibmsim.HintNone, Changes: []ibmsim.Change{{After: 40 * time.Second, Rate: 40}}}
		c := w.cloud(ibmsim.Config{Limit: limit, Latency: 100 * ms}, ibmexec.Config{})
		futures := c.createAll(2500)
		pass(39 * time.Second)
		wantBetween(w, "rate", c.client.Quotas()[0].Rate, 18, 24)
		wantBetween(w, "refusals", c.sim.Stats().Throttled, 1, 25)
		pass(31 * time.Second)
		wantBetween(w, "rate after the limit doubled", c.client.Quotas()[0].Rate, 36, 48)
		wantSuccess(w, futures...)
	})
}

func TestAStrayThrottleInLightTrafficDoesNotSlowALaterFlood(t *testing.T) {
	inWorld(t, func(w *world) {
		b := w.batcher(options{Each: new(journal).each(func(n, _ int) error {
			if time.Sleep(100 * ms); n == 10 || n == 15 {
				return messages.Throttled(errAPI, 0)
			}
			return nil
		})})
		for i := range 20 {
			w.wantServed(b, i)
			pass(time.Minute)
		}
		started := time.Now()
		w.wantServed(b, upTo(1000)...)
		wantBetween(w, "the flood", time.Since(started), 0, 30*time.Second)
	})
}

func TestThrottlesThatHaveNothingToDoWithTheRateDoNotStallAFlood(t *testing.T) {
	for name, tc := range map[string]struct {
		refuses  func(call int) bool
		requests int
		each     time.Duration // the most time for each request
	}{
		"one in ten, scattered": {func(n int) bool { return n*n%101 < 10 }, 1000, 50 * ms}, // it has runs of seven
		"every other":           {func(n int) bool { return n%2 == 0 }, 100, 2500 * ms},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				w.wantServed(w.batcher(options{Each: new(journal).each(func(n, _ int) error {
					if tc.refuses(n) {
						return messages.Throttled(errAPI, 0)
					}
					time.Sleep(50 * ms)
					return nil
				})}), upTo(tc.requests)...)
				w.Log(w.elapsed())
				wantBetween(w, "time for each request", w.elapsed()/time.Duration(tc.requests), 0, tc.each)
			})
		})
	}
}

func TestHighTakesTheNextPermitAndLowNeverStarves(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		b := w.batcher(options{
			Key: func(in int) int { return in / 10_000 }, Eager: true, MaxItems: 1,
			Quota: newQuota(supervisor.QuotaConfig{Rate: 10}), Each: j.each(nil),
		})
		lane := func(p messages.Priority) context.Context { return messages.WithPriority(w.Context(), p) }
		futures := submitAll(lane(messages.Low), b, upTo(1000))
		pass(1050 * ms)
		wantSuccess(w, b.Submit(lane(messages.High), 10_000))
		want(w, "time of the urgent one", w.elapsed(), 1100*ms)

		for range 500 {
			futures = append(futures, b.Submit(lane(messages.High), 10_000), b.Submit(lane(messages.Normal), 20_000))
		}
		before := j.count()
		pass(45 * time.Second)
		var served [3]int
		for _, item := range j.items()[before:] {
			served[item/10_000]++
		}
		want(w, "low, high and normal", served, [3]int{10, 400, 40})
		wantSuccess(w, futures...)
	})
}

func TestAnUrgentRequestPromotesTheBatchThatItJoins(t *testing.T) {
	inWorld(t, func(w *world) {
		b := w.batcher(options{Key: identity, Quota: newQuota(supervisor.QuotaConfig{Rate: 1}), Batch: new(journal).batch(nil)})
		for _, key := range upTo(20) {
			b.Submit(w.Context(), key)
			pass(ms)
		}
		pass(100 * ms)
		wantSuccess(w, b.Submit(messages.WithPriority(w.Context(), messages.High), 20))
		want(w, "time", w.elapsed(), 1035*ms)
		pass(time.Minute)
	})
}

func TestTenantsTakeTurns(t *testing.T) {
	inWorld(t, func(w *world) {
		b := w.batcher(options{Quota: newQuota(supervisor.QuotaConfig{Rate: 10}), Each: new(journal).each(nil)})
		crowd := submitAll(messages.WithTenant(w.Context(), "big"), b, upTo(1000))
		pass(time.Second)
		w.wantDoubled(upTo(10), b.DoAll(messages.WithTenant(w.Context(), "small"), upTo(10)))
		wantBetween(w, "time", w.elapsed(), 2900*ms, 3200*ms)
		wantSuccess(w, crowd...)
	})
}

func TestATenantsRateHoldsBackThatTenantAlone(t *testing.T) {
	inWorld(t, func(w *world) {
		var capped journal
		quota := newQuota(supervisor.QuotaConfig{Rate: 100, TenantRate: 2, TenantRates: map[string]float64{"free": 0}})
		slow := submitAll(messages.WithTenant(w.Context(), "a"), w.batcher(options{Name: "a", Quota: quota, Each: capped.each(nil)}), upTo(20))
		free := w.batcher(options{Name: "free", Quota: quota, Each: new(journal).each(nil)})
		w.wantDoubled(upTo(100), free.DoAll(messages.WithTenant(w.Context(), "free"), upTo(100)))
		wantBetween(w, "the free tenant", w.elapsed(), time.Second, 1100*ms)
		wantSuccess(w, slow...)
		wantPaced(w, &capped, 2, 1)
		wantBetween(w, "the capped tenant", w.elapsed(), 9500*ms, 9700*ms)
	})
}

func TestLowIsShedFirstAndThenNormal(t *testing.T) {
	inWorld(t, func(w *world) {
		b := w.batcher(options{MaxPending: 100, Batch: new(journal).batch(nil)})
		var admitted []int
		for _, p := range []messages.Priority{messages.Low, messages.Normal, messages.High} {
			futures := submitAll(messages.WithPriority(w.Context(), p), b, upTo(100))
			admitted = append(admitted, slices.IndexFunc(futures, isDone))
			w.wantError(errorOf(futures[99]), messages.ErrOverloaded)
		}
		wantSlice(w, "admitted", admitted, 70, 20, 10)
		want(w, "low requests shed", w.metric("batcher_shed_requests_total", "low"), 30)
		pass(time.Second)
	})
}

func TestADeadlineBeforeTheNextPermitIsRefusedAtOnce(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		b := w.batcher(options{Eager: true, Quota: newQuota(supervisor.QuotaConfig{Rate: 0.2}), Each: j.each(nil)})
		w.wantServed(b, 1)
		_, err := b.Do(w.timeout(time.Second), 2)
		w.wantError(err, messages.ErrOverloaded, context.DeadlineExceeded)
		want(w, "time", w.elapsed(), 0)
		w.wantServed(b, 3)
		wantSlice(w, "calls", j.times(w.start), 0, 5*time.Second)
	})
}

func TestAPauseRefusesTheQueuedRequestsThatCannotOutlastIt(t *testing.T) {
	inWorld(t, func(w *world) {
		b := w.batcher(options{MaxInFlight: 1, Each: new(journal).each(func(n, _ int) error {
			if n == 1 {
				return messages.Throttled(errAPI, time.Minute)
			}
			return nil
		})})
		hurried, patient := submitAll(w.timeout(10*time.Second), b, upTo(5)), b.Submit(w.timeout(time.Hour), 6)
		for _, f := range hurried {
			w.wantError(errorOf(f), messages.ErrOverloaded, context.DeadlineExceeded, errAPI)
		}
		want(w, "time", w.elapsed(), 35*ms)
		wantSuccess(w, patient)
	})
}

func TestThrottledRequestsGiveUpAfterFiveMinutesWithoutASuccess(t *testing.T) {
	for _, hint := range []time.Duration{0, time.Second, time.Hour} {
		t.Run(fmt.Sprint("hint of ", hint), func(t *testing.T) {
			inWorld(t, func(w *world) {
				b := w.batcher(options{Each: new(journal).each(func(int, int) error { return messages.Throttled(errAPI, hint) })})
				for _, result := range b.DoAll(w.Context(), upTo(200)) {
					w.wantError(wantAs[*messages.RetryError](w, result.Err), errAPI)
				}
				wantBetween(w, "time", w.elapsed(), 5*time.Minute, 5*time.Minute+31*time.Second)
			})
		})
	}
}

func TestTransientFaultsBackOffAndKeepTheirCause(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		_, err := w.batcher(options{Eager: true, Each: j.each(func(int, int) error { return messages.Transient(errAPI) })}).Do(w.Context(), 1)
		want(w, "error", *wantAs[*messages.RetryError](w, err), messages.RetryError{Attempts: 5, Err: errAPI})
		times := j.times(w.start)
		for i, base := range []time.Duration{100 * ms, 200 * ms, 400 * ms, 800 * ms} {
			wantBetween(w, "backoff", times[i+1]-times[i], base, base*5/4)
		}
	})
}

func TestTheRetryBudgetRunsOutAndRefills(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		b := w.batcher(options{
			Quota: newQuota(supervisor.QuotaConfig{Rate: 1000, Burst: 100, RetryBudget: 3, BreakerFaults: 1000}),
			Each:  j.each(func(int, int) error { return messages.Transient(errAPI) }),
		})
		for round := 1; round <= 2; round++ {
			b.DoAll(w.Context(), upTo(10))
			want(w, "calls", j.count(), round*13)
			pass(time.Minute)
		}
	})
}

func TestABusyResourceGivesUpAfterTenMinutesWithoutProgress(t *testing.T) {
	inWorld(t, func(w *world) {
		quota := newQuota(supervisor.QuotaConfig{})
		b := w.batcher(options{
			Resource: func(int) string { return "lb" }, Quota: quota,
			Each: new(journal).each(func(int, int) error { return messages.Busy(errAPI) }),
		})
		for _, result := range b.DoAll(w.Context(), upTo(5)) {
			w.wantError(result.Err, errAPI)
		}
		wantBetween(w, "time", w.elapsed(), 10*time.Minute, 10*time.Minute+10*time.Second)
		want(w, "quota", quota.Snapshot(), supervisor.Snapshot{Name: "default"})
	})
}

// flaky is a batcher whose calls fail with whatever is set, and are not retried.
type flaky struct {
	*world
	quota   *supervisor.Quota
	failure atomic.Pointer[error]
	do      func(context.Context, int) (int, error)
	submit  func(context.Context, int) *messages.Future[int]
}

func newFlaky(w *world) *flaky {
	f := &flaky{world: w, quota: newQuota(supervisor.QuotaConfig{Rate: 10, BreakerCooldown: 30 * time.Second})}
	f.failure.Store(new(error))
	b := w.batcher(options{
		Key: identity, Eager: true, Quota: f.quota, Strategy: supervisor.Strategy{MaxAttempts: 1},
		Share: func(ctx context.Context, in int) (int, error) {
			if in < 0 {
				<-ctx.Done()
				return 0, messages.Transient(ctx.Err())
			}
			return in, *f.failure.Load()
		},
	})
	f.do, f.submit = b.Do, b.Submit
	return f
}

// answer makes that many calls that end with err, and wants the breaker's state.
func (f *flaky) answer(calls int, err error, state supervisor.BreakerState) {
	f.Helper()
	f.failure.Store(&err)
	for range calls {
		_, got := f.do(f.Context(), 1)
		want(f.world, "reached the API", errors.Is(got, errAPI), err != nil)
	}
	want(f.world, "breaker", f.quota.Snapshot().Breaker, state)
}

func TestTheBreakerOpensOnFaultsInARowAndClosesOnTwoProbes(t *testing.T) {
	inWorld(t, func(w *world) {
		f, fault := newFlaky(w), messages.Transient(errAPI)
		f.answer(4, fault, supervisor.BreakerClosed)
		f.answer(1, nil, supervisor.BreakerClosed)
		f.answer(4, fault, supervisor.BreakerClosed)
		f.answer(1, fault, supervisor.BreakerOpen)
		want(w, "metric", w.metric("quota_breaker_state"), 2)

		pass(29 * time.Second)
		_, err := f.do(w.Context(), 1)
		w.wantError(err, messages.ErrCircuitOpen, errAPI)
		want(w, "kind of the refusal", messages.Classify(err).Kind, messages.KindPermanent)

		pass(time.Second)
		f.answer(1, fault, supervisor.BreakerOpen)
		pass(30 * time.Second)
		_, err = f.do(w.timeout(time.Second), -1) // a cancelled probe frees its slot
		w.wantError(err, context.DeadlineExceeded)
		f.answer(1, nil, supervisor.BreakerHalfOpen)
		f.answer(1, nil, supervisor.BreakerClosed)
	})
}

func TestCancellationsAndRefusalsDoNotOpenTheBreaker(t *testing.T) {
	inWorld(t, func(w *world) {
		f := newFlaky(w)
		for range 100 {
			_, err := f.do(w.timeout(time.Second), -1)
			w.wantError(err, context.DeadlineExceeded)
		}
		f.answer(100, errAPI, supervisor.BreakerClosed)
	})
}

func TestQueuedRequestsWaitForTheFirstProbe(t *testing.T) {
	for name, recovers := range map[string]bool{"and go on if it succeeds": true, "and are refused if it fails": false} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				f := newFlaky(w)
				f.failure.Store(new(messages.Transient(errAPI)))
				var futures []*messages.Future[int]
				for _, key := range upTo(20) {
					futures = append(futures, f.submit(w.Context(), key))
					pass(ms)
				}
				if pass(10 * time.Second); recovers {
					f.failure.Store(new(error))
				}
				for _, future := range futures[6:] {
					if recovers {
						wantSuccess(w, future)
					} else {
						w.wantError(errorOf(future), messages.ErrCircuitOpen)
					}
				}
				wantBetween(w, "time", w.elapsed(), 30*time.Second, 33*time.Second)
			})
		})
	}
}
