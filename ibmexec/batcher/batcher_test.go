package batcher_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"
	"github.com/IBM/platform-services-go-sdk/globalcatalogv1"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"go.uber.org/goleak"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/ibmexec/batcher"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/messages"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type (
	result   = batcher.Result[int]
	executor = batcher.BatchExecutor[int, int]
)

func double(_ context.Context, inputs []*int) []result {
	results := make([]result, len(inputs))
	for i, input := range inputs {
		results[i].Output = new(2 * *input)
	}
	return results
}

func slowly(ctx context.Context, inputs []*int) []result {
	if time.Sleep(10 * time.Second); ctx.Err() != nil {
		return nil
	}
	return double(ctx, inputs)
}

func oneBucket(ctx context.Context, run executor) *batcher.Batcher[int, int] {
	return batcher.NewBatcher(ctx, batcher.Options[int, int]{RequestHasher: batcher.OneBucketHasher[int], BatchExecutor: run})
}

// addAll adds 0 to n-1, in that order.
func addAll(ctx context.Context, b *batcher.Batcher[int, int], n int) []result {
	results := make([]result, n)
	var callers sync.WaitGroup
	for i := range results {
		callers.Go(func() { results[i] = b.Add(ctx, &i) })
		synctest.Wait()
	}
	callers.Wait()
	return results
}

// outcomes spells out each result, as its value or its error.
func outcomes(results []result) (all []string) {
	for _, r := range results {
		switch {
		case r.Err == nil:
			all = append(all, fmt.Sprint(*r.Output))
		case errors.Is(r.Err, messages.ErrResultCount):
			all = append(all, "count")
		case errors.As(r.Err, new(*messages.PanicError)):
			all = append(all, "panic")
		default:
			all = append(all, r.Err.Error())
		}
	}
	return all
}

func wantOutcomes(t *testing.T, results []result, want ...string) {
	t.Helper()
	if got := outcomes(results); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestResultsGoByPosition(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		run := func(run executor) []result { return addAll(t.Context(), oneBucket(t.Context(), run), 3) }
		wantOutcomes(t, run(double), "0", "2", "4")
		wantOutcomes(t, run(func(ctx context.Context, in []*int) []result { return double(ctx, in[:2]) }), "0", "2", "count")
		wantOutcomes(t, run(func(ctx context.Context, in []*int) []result { return double(ctx, append(in, in[0])) }), "count", "count", "count")
		wantOutcomes(t, run(func(context.Context, []*int) []result { panic("boom") }), "panic", "panic", "panic")
		wantOutcomes(t, run(nil), slices.Repeat([]string{"batcher: Options.BatchExecutor is nil"}, 3)...)
	})
}

func TestACallerThatLeavesFailsNobodyElse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, start := oneBucket(t.Context(), slowly), time.Now()
		go func() {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			if err := b.Add(ctx, new(9)).Err; !errors.Is(err, context.DeadlineExceeded) || time.Since(start) != time.Second {
				t.Errorf("the first caller got %v after %v", err, time.Since(start))
			}
		}()
		synctest.Wait()
		wantOutcomes(t, addAll(t.Context(), b, 2), "0", "2")
	})
}

func TestARunningBatchOutlivesTheConstructorsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		life, end := context.WithTimeout(t.Context(), time.Second)
		defer end()
		b := oneBucket(life, slowly)
		wantOutcomes(t, addAll(t.Context(), b, 2), "0", "2")
		if err := b.Add(t.Context(), new(1)).Err; !errors.Is(err, messages.ErrClosed) {
			t.Errorf("after the end, got %v", err)
		}
	})
}

func TestMaxItemsCapsEachBucketsBatches(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var batches []string
		b := batcher.NewBatcher(t.Context(), batcher.Options[int, int]{
			MaxItems: 2, MaxRequestWorkers: 1,
			RequestHasher: func(_ context.Context, input *int) (uint64, error) { return uint64(*input % 2), nil },
			BatchExecutor: func(ctx context.Context, inputs []*int) []result {
				results := double(ctx, inputs)
				batches = append(batches, strings.Join(outcomes(results), "+"))
				return results
			},
		})
		addAll(t.Context(), b, 5)
		if want := []string{"0+4", "2+6", "8"}; !slices.Equal(batches, want) {
			t.Errorf("got the batches %q, want %q", batches, want)
		}
	})
}

func TestDefaultHasherIgnoresOrderButNotRepeats(t *testing.T) {
	type request struct {
		IDs  []string
		Tags map[string]*int
		Note string `hash:"ignore"`
	}
	hash := func(ids string, tag int, note string) uint64 {
		h, err := batcher.DefaultHasher(t.Context(), &request{strings.Split(ids, ""), map[string]*int{"a": &tag, "b": nil}, note})
		if err != nil {
			t.Fatal(err)
		}
		return h
	}
	if base := hash("abcee", 1, ""); base != hash("ebeca", 1, "other") || base == hash("abcdd", 1, "") || base == hash("abcee", 2, "") {
		t.Error("equal requests hash apart, or different ones alike")
	}
	type ring struct{ Next *ring }
	loop := &ring{}
	loop.Next = loop
	if _, err := batcher.DefaultHasher(t.Context(), loop); err == nil {
		t.Error("a request that refers to itself was hashed")
	}
}

// catalog is the provider's client: the real SDK, here in front of a simulator.
type catalog struct {
	sdk   *globalcatalogv1.GlobalCatalogV1
	calls atomic.Int64
}

func newCatalog(t *testing.T, limit ibmsim.Limit) *catalog {
	t.Helper()
	sim, err := ibmsim.New(ibmsim.Config{NoAuth: true, Limit: limit, Latency: 100 * time.Millisecond})
	if err != nil {
		t.Fatal(err)
	}
	sdk, err := globalcatalogv1.NewGlobalCatalogV1(&globalcatalogv1.GlobalCatalogV1Options{URL: "http://127.0.0.1:1/api/v1", Authenticator: &core.NoAuthAuthenticator{}})
	if err != nil {
		t.Fatal(err)
	}
	sdk.Service.SetHTTPClient(&http.Client{Transport: sim.Transport()})
	return &catalog{sdk: sdk}
}

func (c *catalog) GetPricing(ctx context.Context, id, region string) (*globalcatalogv1.PricingGet, error) {
	c.calls.Add(1)
	pricing, _, err := c.sdk.GetPricingWithContext(ctx, &globalcatalogv1.GetPricingOptions{ID: &id, DeploymentRegion: &region})
	return pricing, err
}

// lookUp makes 200 look-ups of 20 prices at once, and spoils each answer.
func lookUp(t *testing.T, prices *batcher.PricingBatcher) {
	var callers sync.WaitGroup
	for i := range 200 {
		callers.Go(func() {
			id := fmt.Sprint("profile-", i%20)
			pricing, err := prices.GetPricing(t.Context(), id)
			if err != nil || *pricing.Metrics[0].Amounts[0].Prices[0].Price != ibmsim.Price(id, "eu-de") {
				t.Errorf("%s: got %+v, %v", id, pricing, err)
				return
			}
			*pricing.Metrics[0].Amounts[0].Prices[0].Price = -1
		})
	}
	callers.Wait()
}

func TestPriceLookUpsShareCallsButNotAnswers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := newCatalog(t, ibmsim.Limit{})
		if lookUp(t, batcher.NewPricingBatcher(t.Context(), client, "eu-de")); client.calls.Load() != 20 {
			t.Errorf("got %d calls, want 20", client.calls.Load())
		}
	})
}

func TestAThrottledLookUpIsRepeatedAndShowsInTheHostsMetrics(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		registry := prometheus.NewRegistry()
		sys, err := actors.NewSystem(actors.Config{Registerer: registry, Namespace: "karpenter_ibm"})
		if err != nil {
			t.Fatal(err)
		}
		ctx, client := batcher.WithSystem(t.Context(), sys), newCatalog(t, ibmsim.Limit{Rate: 2})
		batcher.NewPricingBatcher(ctx, client, "us-south") // the provider builds two
		lookUp(t, batcher.NewPricingBatcher(ctx, client, "eu-de"))
		if series, err := testutil.GatherAndCount(registry, "karpenter_ibm_batcher_batch_size"); series != 2 || err != nil || client.calls.Load() <= 20 {
			t.Errorf("got %d series (%v), and %d calls", series, err, client.calls.Load())
		}
	})
}

func TestAHashersFailureSaysThatItWasHashing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cause := errors.New("no hash")
		for _, hasher := range []batcher.RequestHasher[int]{
			func(context.Context, *int) (uint64, error) { return 0, cause },
			func(context.Context, *int) (uint64, error) { panic(cause) },
		} {
			b := batcher.NewBatcher(t.Context(), batcher.Options[int, int]{RequestHasher: hasher, BatchExecutor: double})
			if err := b.Add(t.Context(), new(1)).Err; !errors.Is(err, cause) || !strings.Contains(err.Error(), "hashing request") {
				t.Errorf("got %v", err)
			}
		}
	})
}

// mockCatalog answers like a mock in the provider's tests.
type mockCatalog struct {
	latency time.Duration
	err     error
	calls   atomic.Int64
}

func (m *mockCatalog) GetPricing(context.Context, string, string) (*globalcatalogv1.PricingGet, error) {
	m.calls.Add(1)
	time.Sleep(m.latency)
	return &globalcatalogv1.PricingGet{}, m.err
}

func TestConcurrentLookUpsShareACallThatAnswersAtOnce(t *testing.T) {
	for _, failure := range []error{nil, errors.New("no price")} {
		synctest.Test(t, func(t *testing.T) {
			client := &mockCatalog{err: failure}
			prices := batcher.NewPricingBatcher(t.Context(), client, "eu-de")
			var callers sync.WaitGroup
			for range 50 {
				callers.Go(func() {
					if _, err := prices.GetPricing(t.Context(), "one"); !errors.Is(err, failure) {
						t.Errorf("got %v, want %v", err, failure)
					}
				})
				time.Sleep(100 * time.Microsecond) // goroutines do not all start at one instant
			}
			if callers.Wait(); client.calls.Load() != 1 {
				t.Errorf("got %d calls, want 1", client.calls.Load())
			}
		})
	}
}

func TestLookUpsInTurnWaitOutNoWindow(t *testing.T) {
	for latency, most := range map[time.Duration]time.Duration{0: 1500 * time.Millisecond, 50 * time.Millisecond: 5 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			client, start := &mockCatalog{latency: latency}, time.Now()
			prices := batcher.NewPricingBatcher(t.Context(), client, "eu-de")
			for i := range 100 {
				if _, err := prices.GetPricing(t.Context(), fmt.Sprint(i/2)); err != nil {
					t.Fatal(err)
				}
			}
			if time.Since(start) > most || client.calls.Load() != 100 {
				t.Errorf("got %d calls in %v, want 100 within %v", client.calls.Load(), time.Since(start), most)
			}
		})
	}
}
