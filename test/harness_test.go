package test

import (
	"context"
	"errors"
	"flag"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/goleak"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/internal/long"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

func TestMain(m *testing.M) {
	// Property tests are seeded, unless the command line says otherwise.
	if err := errors.Join(flag.Set("rapid.seed", "1"), flag.Set("rapid.checks", long.Pick("500", "5000")), flag.Set("rapid.nofailfile", "true")); err != nil {
		panic(err)
	}
	goleak.VerifyTestMain(m)
}

const ms = time.Millisecond

var errAPI = errors.New("the API says no")

// world is one test's System, in virtual time. A goroutine that outlives the
// test fails it.
type world struct {
	*testing.T
	sys      *actors.System
	registry *prometheus.Registry
	start    time.Time
}

func inWorld(t *testing.T, test func(*world)) {
	t.Helper()
	inWorldWith(t, actors.Config{}, test)
}

func inWorldWith(t *testing.T, cfg actors.Config, test func(*world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := &world{T: t, registry: prometheus.NewPedanticRegistry(), start: time.Now()}
		cfg.Registerer = w.registry
		w.sys = must(actors.NewSystem(cfg))
		defer func() {
			ctx, cancel := context.WithTimeout(context.Background(), time.Hour)
			defer cancel()
			if err := w.sys.Close(ctx); err != nil {
				t.Errorf("closing: %v", err)
			}
		}()
		test(w)
	})
}

// must is for set-up that cannot fail unless the test itself is wrong.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (w *world) elapsed() time.Duration { return time.Since(w.start) }

// pass lets d go by, and everything that is due by then happen.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (w *world) timeout(d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(w.Context(), d)
	w.Cleanup(cancel)
	return ctx
}

// metric sums the series of a metric that have all the given label values. For
// a histogram it is their count.
func (w *world) metric(name string, labelValues ...string) (sum float64) {
	for _, family := range must(w.registry.Gather()) {
		for _, m := range family.GetMetric() {
			matched := 0
			for _, label := range m.GetLabel() {
				if slices.Contains(labelValues, label.GetValue()) {
					matched++
				}
			}
			if family.GetName() == "sluice_"+name && matched == len(labelValues) {
				sum += m.GetCounter().GetValue() + m.GetGauge().GetValue() + float64(m.GetHistogram().GetSampleCount())
			}
		}
	}
	return sum
}

// options are those of a batcher of ints, keyed by ints.
type options = actors.Options[int, int, int]

func (w *world) batcher(opts options) *actors.Batcher[int, int] {
	return must(actors.NewBatcher(w.sys, opts))
}

func newQuota(cfg supervisor.QuotaConfig) *supervisor.Quota { return must(supervisor.NewQuota(cfg)) }

// unlimited is a quota that neither paces nor has to find a limit first.
func unlimited() *supervisor.Quota {
	return newQuota(supervisor.QuotaConfig{Rate: 1e9, Burst: 1e6})
}

// journal records the calls that a handler gets.
type journal struct {
	mu    sync.Mutex
	calls []call
}

type call struct {
	at    time.Time
	items []int
}

// add returns how many calls there have been, with this one.
func (j *journal) add(items ...int) int {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.calls = append(j.calls, call{time.Now(), slices.Clone(items)})
	return len(j.calls)
}

func (j *journal) all() []call {
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.Clone(j.calls)
}

func (j *journal) count() int { return len(j.all()) }

func (j *journal) items() (items []int) {
	for _, c := range j.all() {
		items = append(items, c.items...)
	}
	return items
}

// times returns when each call was made, counting from start.
func (j *journal) times(start time.Time) (times []time.Duration) {
	for _, c := range j.all() {
		times = append(times, c.at.Sub(start))
	}
	return times
}

// batch returns a Batch handler that doubles its items, unless fail, which may
// be nil, gives an error for the nth call.
func (j *journal) batch(fail func(n int, in []int) error) func(context.Context, int, []int) ([]messages.Result[int], error) {
	return func(_ context.Context, _ int, in []int) ([]messages.Result[int], error) {
		if n := j.add(in...); fail != nil {
			if err := fail(n, in); err != nil {
				return nil, err
			}
		}
		return doubled(in), nil
	}
}

// each is batch for an Each or Share handler.
func (j *journal) each(fail func(n, in int) error) func(context.Context, int) (int, error) {
	return func(_ context.Context, in int) (int, error) {
		if n := j.add(in); fail != nil {
			if err := fail(n, in); err != nil {
				return 0, err
			}
		}
		return 2 * in, nil
	}
}

func doubled(in []int) []messages.Result[int] {
	results := make([]messages.Result[int], len(in))
	for i, item := range in {
		results[i].Value = 2 * item
	}
	return results
}

func identity(in int) int { return in }

// upTo returns 1 to n.
func upTo(n int) []int {
	all := make([]int, n)
	for i := range all {
		all[i] = i + 1
	}
	return all
}

func submitAll(ctx context.Context, b *actors.Batcher[int, int], ins []int) []*messages.Future[int] {
	futures := make([]*messages.Future[int], len(ins))
	for i, in := range ins {
		futures[i] = b.Submit(ctx, in)
	}
	return futures
}

func awaitAll[T any](futures []*messages.Future[T]) []messages.Result[T] {
	results := make([]messages.Result[T], len(futures))
	for i, f := range futures {
		results[i].Value, results[i].Err = f.Await(context.Background())
	}
	return results
}

func errorOf[T any](f *messages.Future[T]) error {
	_, err := f.Await(context.Background())
	return err
}

func isDone[T any](f *messages.Future[T]) bool {
	select {
	case <-f.Done():
		return true
	default:
		return false
	}
}

func (w *world) wantDoubled(ins []int, results []messages.Result[int]) {
	w.Helper()
	for i, in := range ins {
		if results[i] != (messages.Result[int]{Value: 2 * in}) {
			w.Fatalf("request %d got %+v, want %d", in, results[i], 2*in)
		}
	}
}

// wantServed runs the requests, and wants each to succeed.
func (w *world) wantServed(b *actors.Batcher[int, int], ins ...int) {
	w.Helper()
	w.wantDoubled(ins, b.DoAll(w.Context(), ins))
}

func wantSuccess[T any](w *world, futures ...*messages.Future[T]) []T {
	w.Helper()
	values := make([]T, len(futures))
	for i, result := range awaitAll(futures) {
		if values[i] = result.Value; result.Err != nil {
			w.Fatalf("request %d failed: %v", i, result.Err)
		}
	}
	return values
}

func (w *world) wantError(err error, targets ...error) {
	w.Helper()
	for _, target := range targets {
		if !errors.Is(err, target) {
			w.Fatalf("got error %v, want one that matches %v", err, target)
		}
	}
}

func wantAs[E error](w *world, err error) E {
	w.Helper()
	target, ok := errors.AsType[E](err)
	if !ok {
		w.Fatalf("got error %v, want a %T", err, target)
	}
	return target
}

func want[T comparable](w *world, what string, got, want T) {
	w.Helper()
	if got != want {
		w.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func wantSlice[T comparable](w *world, what string, got []T, want ...T) {
	w.Helper()
	if !slices.Equal(got, want) {
		w.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func wantBetween[T int | float64 | time.Duration](w *world, what string, got, least, most T) {
	w.Helper()
	if got < least || got > most {
		w.Fatalf("%s: got %v, want %v to %v", what, got, least, most)
	}
}

func wantContains(w *world, text, part string) {
	w.Helper()
	if !strings.Contains(text, part) {
		w.Fatalf("got %q, want it to contain %q", text, part)
	}
}

func sorted(items []int) []int { return slices.Sorted(slices.Values(items)) }
