package test

import (
	"bytes"
	"context"
	"log/slog"
	"math"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

func TestAThrottleNeverReachesTheCallers(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		w.wantServed(w.batcher(options{Batch: j.batch(func(n int, _ []int) error {
			if n == 1 {
				return messages.Throttled(errAPI, 2*time.Second)
			}
			return nil
		})}), upTo(500)...)
		wantSlice(w, "calls", j.times(w.start), 0, 2*time.Second)
		want(w, "retries", w.metric("batcher_rate_limit_retries_total"), 1)
		want(w, "splits", w.metric("batcher_splits_total"), 0)
	})
}

func TestFallingBackToSinglesIsVisibleAndPaced(t *testing.T) {
	var logs bytes.Buffer
	inWorldWith(t, actors.Config{Logger: slog.New(slog.NewTextHandler(&logs, nil))}, func(w *world) {
		var j journal
		w.wantServed(w.batcher(options{
			Quota: newQuota(supervisor.QuotaConfig{Rate: 5}),
			Batch: j.batch(func(_ int, in []int) error {
				if len(in) > 1 {
					return messages.BadItem(errAPI)
				}
				return nil
			}),
		}), upTo(8)...)
		want(w, "splits", w.metric("batcher_splits_total"), 7)
		wantPaced(w, &j, 5, 1)
		wantContains(w, logs.String(), errAPI.Error())
	})
}

// wantPaced wants every stretch of the calls to fit a token bucket.
func wantPaced(w *world, j *journal, rate float64, burst int) {
	w.Helper()
	times := j.times(w.start)
	for first := range times {
		for last := first; last < len(times); last++ {
			if calls := last - first + 1; float64(calls) > float64(burst)+rate*(times[last]-times[first]).Seconds()+1e-6 {
				w.Fatalf("%d calls from %v to %v", calls, times[first], times[last])
			}
		}
	}
}

func TestAPoisonedBatchFailsOnlyItsBadItem(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		b := w.batcher(options{Batch: j.batch(func(_ int, in []int) error {
			if slices.Contains(in, 17) {
				return messages.BadItem(errAPI)
			}
			return nil
		})})
		for i, result := range b.DoAll(w.Context(), upTo(64)) {
			if i+1 == 17 {
				want(w, "the bad item", result.Err, errAPI)
			} else {
				want(w, "another", result, messages.Result[int]{Value: 2 * (i + 1)})
			}
		}
		want(w, "calls", j.count(), 13)
	})
}

func TestEqualItemsAllGetARealAnswer(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		w.wantServed(w.batcher(options{Key: identity, Share: j.each(nil)}), 1, 2, 1)
		wantSlice(w, "calls", sorted(j.items()), 1, 2)
	})
}

func TestAFailureDoesNotStick(t *testing.T) {
	inWorld(t, func(w *world) {
		b := w.batcher(options{Key: identity, Share: new(journal).each(func(n, _ int) error {
			if n == 1 {
				return errAPI
			}
			return nil
		})})
		_, err := b.Do(w.Context(), 1)
		want(w, "error", err, errAPI)
		w.wantServed(b, 1)
	})
}

func TestASharedCallIsJoinedInFlightAndInBackoff(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		b := w.batcher(options{Key: identity, Eager: true, Share: j.each(func(n, _ int) error {
			if time.Sleep(time.Second); n == 1 {
				return messages.Throttled(errAPI, time.Second)
			}
			return nil
		})})
		var futures []*messages.Future[int]
		for range 6 {
			futures = append(futures, b.Submit(w.Context(), 4))
			pass(450 * ms)
		}
		wantSlice(w, "answers", wantSuccess(w, futures...), 8, 8, 8, 8, 8, 8)
		want(w, "calls", j.count(), 2)
		want(w, "deduplicated", w.metric("batcher_deduplicated_requests_total"), 5)
	})
}

func TestEagerSendsTheFirstAtOnceAndGathersWhatFollows(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		b := w.batcher(options{Eager: true, Batch: j.batch(func(int, []int) error { time.Sleep(ms); return nil })})
		w.wantServed(b, upTo(10)...)
		w.wantServed(b, 11)
		wantSlice(w, "calls", j.times(w.start), 0, 35*ms, 36*ms)
		want(w, "gathered", len(j.all()[1].items), 9)
	})
}

func TestABatchThatWaitsForItsPermitKeepsTakingRequests(t *testing.T) {
	for name, gap := range map[string]time.Duration{"from closed windows": 100 * ms, "from the open window": 20 * ms} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				var j journal
				b := w.batcher(options{Quota: newQuota(supervisor.QuotaConfig{Rate: 0.4}), Batch: j.batch(nil)})
				w.wantServed(b, 0)
				for i := range int(2400 * ms / gap) {
					b.Submit(w.Context(), i)
					pass(gap)
				}
				pass(time.Minute)
				want(w, "calls", j.count(), 2)
			})
		})
	}
}

func TestBatchesShrinkWhileTheHandlerIsSlowAndGrowBack(t *testing.T) {
	inWorld(t, func(w *world) {
		var (
			j       journal
			perItem atomic.Int64
		)
		b := w.batcher(options{MaxItems: 100, TargetLatency: time.Second, MaxInFlight: 1, Batch: j.batch(func(_ int, in []int) error {
			time.Sleep(time.Duration(len(in)) * time.Duration(perItem.Load()))
			return nil
		})})
		largestOfLate := func() (size int) {
			for _, c := range j.all()[j.count()-5:] {
				size = max(size, len(c.items))
			}
			return size
		}
		perItem.Store(int64(100 * ms))
		w.wantServed(b, upTo(1000)...)
		wantBetween(w, "size when slow", largestOfLate(), 7, 10)
		perItem.Store(int64(ms))
		w.wantServed(b, upTo(2000)...)
		want(w, "size when quick", largestOfLate(), 100)
	})
}

func TestCallsOnOneResourceRunOneAtATimeInOrder(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		b := w.batcher(options{
			Key:      func(in int) int { return in % 10 },
			Resource: func(key int) string { return []string{"even", "odd"}[key%2] },
			Each: j.each(func(_, in int) error {
				if time.Sleep(time.Second); in == 3 && w.elapsed() < 10*time.Second {
					return messages.Busy(errAPI)
				}
				return nil
			}),
		})
		w.wantServed(b, 1, 3, 11, 5, 2, 4)
		var odd []int
		for _, c := range j.all() {
			if c.items[0]%2 == 1 {
				odd = append(odd, c.items[0])
			} else {
				wantBetween(w, "a call on the other resource", c.at.Sub(w.start), 0, 2*time.Second)
			}
		}
		wantSlice(w, "order", slices.Compact(odd), 1, 3, 11, 5)
	})
}

func TestNonsenseOptionsNameTheirField(t *testing.T) {
	each, batch := new(journal).each(nil), new(journal).batch(nil)
	inWorld(t, func(w *world) {
		w.batcher(options{Name: "taken", Each: each})
		for field, opts := range map[string]options{
			"Batch, Each and Share must be set, not 0": {},
			"Batch, Each and Share must be set, not 2": {Each: each, Batch: batch},
			"MaxItems":                             {Each: each, MaxItems: -1},
			"MaxPending":                           {Each: each, MaxPending: -1},
			"MaxTimeout is negative":               {Each: each, MaxTimeout: -1},
			"IdleTimeout (2s) is above MaxTimeout": {Each: each, IdleTimeout: 2 * time.Second, MaxTimeout: time.Second},
			"Name is already":                      {Each: each, Name: "taken"},
			"Name is not valid":                    {Each: each, Name: "\xff"},
			"TargetLatency":                        {Each: each, TargetLatency: 1},
			"MaxInFlight":                          {Each: each, MaxInFlight: 1, Quota: unlimited()},
			"Quota must come from":                 {Each: each, Quota: &supervisor.Quota{}},
			"Strategy.MaxAttempts":                 {Each: each, Strategy: supervisor.Strategy{MaxAttempts: -1}},
		} {
			_, err := actors.NewBatcher(w.sys, opts)
			wantContains(w, wantAs[error](w, err).Error(), field)
		}
		for field, cfg := range map[string]supervisor.QuotaConfig{
			"Rate": {Rate: math.NaN()}, "Burst": {Burst: 1}, "MaxInFlight": {MaxInFlight: -1},
			"TenantRates": {TenantRates: map[string]float64{"a": -1}},
		} {
			_, err := supervisor.NewQuota(cfg)
			wantContains(w, wantAs[error](w, err).Error(), field)
		}
	})
}

func TestAKeyThatCannotBeComparedIsAnError(t *testing.T) {
	inWorld(t, func(w *world) {
		b := must(actors.NewBatcher(w.sys, actors.Options[any, any, int]{
			Key:  func(in any) any { return in },
			Each: func(context.Context, any) (int, error) { return 1, nil },
		}))
		results := b.DoAll(w.Context(), []any{[]int{1}, math.NaN(), "fine"})
		wantContains(w, wantAs[error](w, results[0].Err).Error(), "uncomparable")
		wantContains(w, wantAs[error](w, results[1].Err).Error(), "NaN")
		want(w, "a good key", results[2], messages.Result[int]{Value: 1})
	})
}

func TestSharedCallsForEverNewKeysDoNotPileUpActors(t *testing.T) {
	inWorld(t, func(w *world) {
		b := w.batcher(options{Key: identity, Eager: true, Quota: unlimited(), Share: new(journal).each(nil)})
		for key := range 300 {
			w.wantServed(b, key, key+1000, key)
		}
		wantBetween(w, "buckets", w.metric("batcher_buckets"), 1, 2)
	})
}

func TestOneKeysCrashesDoNotCountAgainstAnother(t *testing.T) {
	inWorld(t, func(w *world) {
		b := w.batcher(options{
			Key: identity, Eager: true, Strategy: supervisor.Strategy{MaxRestarts: 1},
			Share: func(context.Context, int) (int, error) { panic("boom") },
		})
		for key := range 5 {
			_, err := b.Do(w.Context(), key)
			_ = wantAs[*messages.PanicError](w, err)
			pass(ms)
		}
		want(w, "buckets that are within their limit", w.metric("batcher_buckets"), 5)
	})
}

func TestACrashKeepsTheUpstreamErrorBeforeIt(t *testing.T) {
	inWorld(t, func(w *world) {
		b := w.batcher(options{Each: new(journal).each(func(n, _ int) error {
			if n == 1 {
				return messages.Transient(errAPI)
			}
			panic("boom")
		})})
		_, err := b.Do(w.Context(), 1)
		w.wantError(err, messages.ErrOutcomeUnknown, errAPI)
		_ = wantAs[*messages.PanicError](w, err)
	})
}
