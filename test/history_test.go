package test

import (
	"context"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

// No request is judged by a permit, a budget or a history that is not its own.

func TestAJoinerNeedsNoPermitOfItsOwn(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		b := w.batcher(options{
			Eager: true, Quota: newQuota(supervisor.QuotaConfig{Rate: 0.2}),
			Share: j.each(func(int, int) error { time.Sleep(200 * ms); return nil }),
		})
		first := b.Submit(w.Context(), 0)
		pass(100 * ms)
		wantSuccess(w, first, b.Submit(w.timeout(3*time.Second), 0))
		want(w, "calls", j.count(), 1)
	})
}

func TestAJoinerHasItsOwnAttempts(t *testing.T) {
	for name, joinsAfter := range map[string]time.Duration{"in the last call": 61500 * ms, "in the last backoff": 30 * time.Second} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				var j journal
				b := w.batcher(options{
					Eager: true, Strategy: supervisor.Strategy{MaxAttempts: 2, BaseDelay: 48 * time.Second, MaxDelay: time.Minute},
					Share: j.each(func(n, _ int) error {
						if n == 2 {
							time.Sleep(20 * time.Second)
						}
						if n <= 2 {
							return messages.Transient(errAPI)
						}
						return nil
					}),
				})
				first := b.Submit(w.Context(), 0)
				pass(joinsAfter)
				wantSuccess(w, b.Submit(w.Context(), 0))
				want(w, "attempts of the first", wantAs[*messages.RetryError](w, errorOf(first)).Attempts, 2)
				if times := j.times(w.start); joinsAfter < 48*time.Second {
					want(w, "the joiner's first call", times[1], joinsAfter)
				} else {
					want(w, "the joiner's first call", times[2], times[1]+20*time.Second)
				}
			})
		})
	}
}

func TestAJoinerHasItsOwnPatience(t *testing.T) {
	inWorld(t, func(w *world) {
		b := w.batcher(options{Eager: true, Share: new(journal).each(func(n, _ int) error {
			if n == 1 {
				return messages.Throttled(errAPI, 7*time.Minute)
			}
			return nil
		})})
		first := b.Submit(w.Context(), 0)
		pass(4 * time.Minute)
		wantSuccess(w, b.Submit(w.Context(), 0))
		_ = wantAs[*messages.RetryError](w, errorOf(first))
	})
}

func TestAnItemThatIsAlwaysRefusedEndsThoughItsBatchesSucceed(t *testing.T) {
	inWorld(t, func(w *world) {
		b := w.batcher(options{Batch: func(_ context.Context, _ int, in []int) ([]messages.Result[int], error) {
			results := doubled(in)
			for i, item := range in {
				if item == 0 {
					results[i].Err = messages.Throttled(errAPI, 0)
				}
			}
			return results, nil
		}})
		refused := b.Submit(w.Context(), 0)
		for w.elapsed() < 10*time.Minute && !isDone(refused) {
			w.wantServed(b, 1)
			pass(50 * ms)
		}
		want(w, "it has ended", isDone(refused), true)
		w.wantError(errorOf(refused), errAPI)
	})
}
