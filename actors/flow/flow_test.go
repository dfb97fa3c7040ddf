package flow_test

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/actors/flow"
	"github.com/sluice-actors/sluice/messages"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type step = *messages.Future[int]

var errStep = errors.New("the step failed")

func value(n int) step                      { return messages.Resolved(n, nil) }
func failure(err error) step                { return messages.Resolved(0, err) }
func addOne(_ context.Context, n int) step  { return value(n + 1) }
func never(context.Context) step            { return new(messages.Promise[int]).Future() }
func isStepError(err error) bool            { return errors.Is(err, errStep) }
func asAbsent(context.Context, error) step  { return value(-1) }
func panics(context.Context, int) step      { panic("boom") }
func returnsNil(context.Context, int) step  { return nil }
func callsGoexit(context.Context, int) step { runtime.Goexit(); return nil }

func later(ctx context.Context, d time.Duration, f step) step {
	return flow.Then(ctx, flow.Delay(ctx, d), func(context.Context, struct{}) step { return f })
}

func wantAnswer(t *testing.T, f step, want int, wantErr error) {
	t.Helper()
	if got, err := f.Await(context.Background()); got != want || !errors.Is(err, wantErr) {
		t.Errorf("got %d, %v; want %d, %v", got, err, want, wantErr)
	}
}

func TestThenSkipsErrorsAndRecoverSkipsValues(t *testing.T) {
	ctx := t.Context()
	wantAnswer(t, flow.Then(ctx, flow.Then(ctx, value(1), addOne), addOne), 3, nil)
	wantAnswer(t, flow.Then(ctx, failure(errStep), addOne), 0, errStep)
	wantAnswer(t, flow.Recover(ctx, value(1), asAbsent), 1, nil)
	wantAnswer(t, flow.Recover(ctx, failure(errStep), asAbsent), -1, nil)
}

func TestACrashFailsItsOwnFlow(t *testing.T) {
	ctx, shared := t.Context(), value(1)
	for _, crashed := range []step{
		flow.Then(ctx, shared, panics), flow.Then(ctx, shared, callsGoexit), flow.Then[int, int](ctx, shared, nil),
		flow.OnDone(shared, func(int, error) { panic("boom") }),
		flow.Poll(ctx, time.Second, func(context.Context) step { return shared }, func(int) bool { panic("boom") }),
	} {
		if _, err := crashed.Await(ctx); !errors.As(err, new(*messages.PanicError)) {
			t.Errorf("got %v, want a PanicError", err)
		}
	}
	wantAnswer(t, flow.Then(ctx, shared, addOne), 2, nil)
}

func TestNonsenseIsAnError(t *testing.T) {
	ctx := t.Context()
	var noContext context.Context
	for name, f := range map[string]step{
		"no future":           flow.Then(ctx, nil, addOne),
		"a step without one":  flow.Then(ctx, value(1), returnsNil),
		"no context":          flow.Then(noContext, value(1), addOne),
		"no context to limit": flow.Timeout(noContext, time.Second, never),
		"no context to poll":  flow.Poll(noContext, time.Second, func(context.Context) step { t.Error("it polled"); return nil }, nil),
		"no interval":         flow.Poll(ctx, 0, never, nil),
		"no attempts":         flow.OnConflict(ctx, 0, isStepError, never),
	} {
		if _, err := f.Await(ctx); err == nil || errors.As(err, new(*messages.PanicError)) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestCancellingStopsAFlowWhereverItWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		var steps atomic.Int64
		count := func(context.Context) step { steps.Add(1); return value(0) }
		flows := []step{
			flow.Then(ctx, later(ctx, time.Hour, value(1)), func(ctx context.Context, _ int) step { return count(ctx) }),
			flow.Recover(ctx, never(ctx), func(ctx context.Context, _ error) step { return count(ctx) }),
			flow.Recover(ctx, later(ctx, time.Hour, value(1)), asAbsent),
			flow.Poll(ctx, time.Minute, count, func(int) bool { return false }),
			flow.Timeout(ctx, time.Hour, never),
		}
		time.Sleep(time.Second)
		cancel()
		cancelled := time.Now()
		for _, f := range flows {
			wantAnswer(t, f, 0, context.Canceled)
		}
		took := time.Since(cancelled)
		if time.Sleep(2 * time.Hour); took > 0 || steps.Load() != 1 {
			t.Errorf("it took %v, and %d steps ran; want only the first poll", took, steps.Load())
		}
	})
}

func TestTheContextTravelsWithTheFlow(t *testing.T) {
	ctx := messages.WithPriority(t.Context(), messages.High)
	priority := func(ctx context.Context) step { return value(int(messages.PriorityFrom(ctx))) }
	wantAnswer(t, flow.Then(ctx, value(0), func(ctx context.Context, _ int) step { return flow.Timeout(ctx, time.Hour, priority) }), 1, nil)
}

func TestPollsFallOnTheSameInstants(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		time.Sleep(300 * time.Millisecond)
		var times []time.Duration
		check := func(context.Context) step { times = append(times, time.Since(start)); return value(len(times)) }
		wantAnswer(t, flow.Poll(t.Context(), time.Second, check, func(n int) bool { return n == 3 }), 3, nil)
		if !slices.Equal(times, []time.Duration{300 * time.Millisecond, time.Second, 2 * time.Second}) {
			t.Errorf("it looked at %v", times)
		}
		wantAnswer(t, flow.Poll(t.Context(), time.Second, func(context.Context) step { return failure(errStep) }, nil), 0, errStep)
	})
}

func TestOnConflictGoesBackToTheRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start, reads := time.Now(), 0
		thirdTimeLucky := func(context.Context) step {
			if reads++; reads%3 != 0 {
				return failure(errStep)
			}
			return value(reads)
		}
		wantAnswer(t, flow.OnConflict(t.Context(), 5, isStepError, thirdTimeLucky), 3, nil)
		if took := time.Since(start); took < 300*time.Millisecond || took > 375*time.Millisecond {
			t.Errorf("two backoffs took %v", took)
		}
		_, err := flow.OnConflict(t.Context(), 2, isStepError, thirdTimeLucky).Await(t.Context())
		if gaveUp, ok := errors.AsType[*messages.RetryError](err); !ok || gaveUp.Attempts != 2 || !isStepError(err) {
			t.Errorf("got %v, want to give up after two attempts", err)
		}
		wantAnswer(t, flow.OnConflict(t.Context(), 5, isStepError, func(context.Context) step { return failure(errors.ErrUnsupported) }), 0, errors.ErrUnsupported)
	})
}

func TestTimeoutEndsOnlyAStepThatIsLate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		taking := func(d time.Duration) step {
			return flow.Timeout(t.Context(), time.Minute, func(ctx context.Context) step { return later(ctx, d, value(1)) })
		}
		wantAnswer(t, taking(59*time.Second), 1, nil)
		wantAnswer(t, taking(61*time.Second), 0, context.DeadlineExceeded)
	})
}

func TestAllWaitsForEveryFuture(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx := t.Context()
		got, err := flow.All(ctx, later(ctx, time.Hour, value(1)), failure(errStep), value(3)).Await(ctx)
		if !slices.Equal(got, []int{1, 0, 3}) || !isStepError(err) {
			t.Errorf("got %v, %v", got, err)
		}
		if got, err := flow.All[int](ctx).Await(ctx); len(got) > 0 || err != nil {
			t.Errorf("all of none: got %v, %v", got, err)
		}
	})
}

func TestASlowStepStallsNoOtherRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, start := t.Context(), time.Now()
		sys, err := actors.NewSystem(actors.Config{})
		if err != nil {
			t.Fatal(err)
		}
		b, err := actors.NewBatcher(sys, actors.Options[int, int, int]{Share: func(context.Context, int) (int, error) { return 1, nil }})
		if err != nil {
			t.Fatal(err)
		}
		slow := flow.Then(ctx, b.Submit(ctx, 0), func(ctx context.Context, n int) step { time.Sleep(time.Hour); return addOne(ctx, n) })
		wantAnswer(t, b.Submit(ctx, 0), 1, nil)
		wantAnswer(t, b.Submit(ctx, 0), 1, nil)
		if took := time.Since(start); took > time.Second {
			t.Errorf("the other requests took %v", took)
		}
		wantAnswer(t, slow, 2, sys.Close(ctx))
	})
}

func BenchmarkSuspendedFlows(b *testing.B) {
	const count = 100_000
	heap := func() float64 {
		runtime.GC()
		var memory runtime.MemStats
		runtime.ReadMemStats(&memory)
		return float64(memory.HeapAlloc + memory.StackInuse)
	}
	for b.Loop() {
		ctx, cancel := context.WithCancel(b.Context())
		before, flows := heap(), make([]step, count)
		for i := range flows {
			flows[i] = flow.Then(ctx, later(ctx, time.Hour, value(i)), addOne)
		}
		b.ReportMetric((heap()-before)/count, "bytes/flow")
		b.ReportMetric(float64(runtime.NumGoroutine()), "goroutines")
		cancel()
		if _, err := flow.All(b.Context(), flows...).Await(b.Context()); !errors.Is(err, context.Canceled) {
			b.Fatalf("the flows ended with %v", err)
		}
	}
}
