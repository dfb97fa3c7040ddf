package test

import (
	"context"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

func TestABlipDoesNotEmptyAQueueThroughItsNestedCalls(t *testing.T) {
	for _, blip := range []time.Duration{time.Second, 3 * time.Second} {
		inWorld(t, func(w *world) {
			quota := newQuota(supervisor.QuotaConfig{})
			inner := w.batcher(options{Name: "inner", Quota: quota, Each: func(_ context.Context, in int) (int, error) {
				began := w.elapsed() - 250*ms
				if time.Sleep(50 * ms); began > 0 && began < blip {
					return 0, messages.Transient(errAPI)
				}
				return 2 * in, nil
			}})
			w.wantServed(w.batcher(options{Name: "outer", Quota: quota, Each: inner.Do}), upTo(1000)...)
		})
	}
}

func TestABrokenKeyThatIsPolledShutsOutNoOther(t *testing.T) {
	handle := func(_ context.Context, in int) (int, error) {
		if time.Sleep(50 * ms); in < 0 {
			return 0, messages.Transient(errAPI)
		}
		return 2 * in, nil
	}
	for name, opts := range map[string]options{"Share": {Key: identity, Share: handle}, "Each": {Each: handle}} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				b := w.batcher(opts)
				var others []*messages.Future[int]
				for second := range 100 {
					if second%2 == 0 {
						b.Submit(w.Context(), -1)
					}
					if pass(300 * ms); second >= 15 {
						others = append(others, b.Submit(w.Context(), second))
					}
					pass(700 * ms)
				}
				failed := 0
				for _, result := range awaitAll(others) {
					if result.Err != nil {
						failed++
					}
				}
				wantBetween(w, "others that failed", failed, 0, 3) // until the next probe
			})
		})
	}
}
