package flow_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/actors/flow"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

type write = func(context.Context) step

// withWrites runs test with a write that takes a second, and counts its orphans.
func withWrites(t *testing.T, test func(t *testing.T, w write, orphans *atomic.Int64)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		sys, sysErr := actors.NewSystem(actors.Config{})
		quota, quotaErr := supervisor.NewQuota(supervisor.QuotaConfig{Rate: 1e9, Burst: 1e6, MaxInFlight: 1e6})
		var orphans atomic.Int64
		b, err := actors.NewBatcher(sys, actors.Options[int, int, int]{
			MaxItems: 1, Quota: quota,
			Each:     func(context.Context, int) (int, error) { time.Sleep(time.Second); return 1, nil },
			OnOrphan: func(int, int) { orphans.Add(1) },
		})
		if err := errors.Join(sysErr, quotaErr, err); err != nil {
			t.Fatal(err)
		}
		test(t, func(ctx context.Context) step { return b.Submit(ctx, 0) }, &orphans)
		if err := sys.Close(t.Context()); err != nil {
			t.Error(err)
		}
	})
}

func TestAWriteThatLandsAtTheDeadlineReachesTheCallerOrTheHook(t *testing.T) {
	same := func(_ context.Context, n int) step { return value(n) }
	for name, combine := range map[string]func(context.Context, write) step{
		"Then, before": func(ctx context.Context, w write) step { return flow.Then(ctx, w(ctx), same) },
		"Then, within": func(ctx context.Context, w write) step {
			return flow.Then(ctx, value(0), func(ctx context.Context, _ int) step { return w(ctx) })
		},
		"Recover, before": func(ctx context.Context, w write) step {
			return flow.Recover(ctx, w(ctx), func(_ context.Context, err error) step { return failure(err) })
		},
		"Recover, within": func(ctx context.Context, w write) step {
			return flow.Recover(ctx, failure(errStep), func(ctx context.Context, _ error) step { return w(ctx) })
		},
		"OnConflict": func(ctx context.Context, w write) step { return flow.OnConflict(ctx, 3, isStepError, w) },
		"Poll": func(ctx context.Context, w write) step {
			return flow.Poll(ctx, time.Second, w, func(int) bool { return true })
		},
		"Timeout": func(ctx context.Context, w write) step {
			return flow.Timeout(context.WithoutCancel(ctx), time.Second, w)
		},
		"All": func(ctx context.Context, w write) step {
			return flow.Then(ctx, flow.All(ctx, w(ctx)), func(_ context.Context, all []int) step { return value(all[0]) })
		},
		"all of them in each other": func(ctx context.Context, w write) step {
			timed := func(ctx context.Context) step { return flow.Timeout(ctx, time.Hour, w) }
			return flow.Then(ctx, flow.OnConflict(ctx, 3, isStepError, timed), same)
		},
		"Then after Then": func(ctx context.Context, w write) step { return flow.Then(ctx, flow.Then(ctx, w(ctx), same), same) },
		"a step that waits for it": func(ctx context.Context, w write) step {
			waiting := func(ctx context.Context) step { return messages.Resolved(w(ctx).Await(ctx)) }
			return flow.Then(ctx, flow.Poll(ctx, time.Second, waiting, func(int) bool { return true }), same)
		},
		"a step that is slow to return it": func(ctx context.Context, w write) step {
			return flow.Timeout(ctx, time.Hour, func(ctx context.Context) step {
				defer time.Sleep(time.Second + time.Millisecond)
				return w(ctx)
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			withWrites(t, func(t *testing.T, w write, orphans *atomic.Int64) {
				const writes = 200
				flows := make([]step, writes)
				for i := range flows {
					ctx, cancel := context.WithTimeout(t.Context(), time.Second)
					defer cancel()
					flows[i] = combine(ctx, w)
				}
				time.Sleep(time.Minute)
				answered := int64(0)
				for _, f := range flows {
					if _, err := f.Await(t.Context()); err == nil {
						answered++
					} else if !errors.Is(err, messages.ErrOutcomeUnknown) {
						t.Fatalf("a write that landed was told %v", err)
					}
				}
				if answered+orphans.Load() != writes {
					t.Errorf("of %d writes, %d reached their caller and %d the hook", writes, answered, orphans.Load())
				}
			})
		})
	}
}

func TestAStepThatHangsAfterItsWriteEndsInDoubt(t *testing.T) {
	withWrites(t, func(t *testing.T, w write, _ *atomic.Int64) {
		start := time.Now()
		f := flow.Timeout(t.Context(), time.Minute, func(ctx context.Context) step {
			defer time.Sleep(time.Hour)
			return w(ctx)
		})
		wantAnswer(t, f, 0, messages.ErrOutcomeUnknown)
		wantAnswer(t, f, 0, context.DeadlineExceeded)
		if took := time.Since(start); took != time.Minute+100*time.Millisecond {
			t.Errorf("it took %v", took)
		}
		time.Sleep(time.Hour)
	})
}

func TestAFlowWithoutAWriteStopsAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		start := time.Now()
		first := flow.Then(ctx, value(0), func(context.Context, int) step { cancel(); time.Sleep(time.Hour); return value(1) })
		wantAnswer(t, flow.Then(ctx, first, func(context.Context, int) step { t.Error("a further step ran"); return nil }), 0, context.Canceled)
		if took := time.Since(start); took > 0 {
			t.Errorf("it took %v", took)
		}
		time.Sleep(2 * time.Hour)
	})
}

func TestOnConflictDoesNotRepeatAWriteInDoubt(t *testing.T) {
	runs := 0
	wantAnswer(t, flow.OnConflict(t.Context(), 3, isStepError, func(context.Context) step {
		runs++
		return failure(errors.Join(errStep, messages.ErrOutcomeUnknown))
	}), 0, messages.ErrOutcomeUnknown)
	if runs != 1 {
		t.Errorf("it ran %d times", runs)
	}
}
