package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/actors/flow"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

// pausedBatcher returns a batcher whose quota is paused for an hour.
func pausedBatcher(b *testing.B, opts actors.Options[int, int, int]) *actors.Batcher[int, int] {
	opts.Quota = must(supervisor.NewQuota(supervisor.QuotaConfig{ThrottleTimeout: 2 * time.Hour}))
	opts.MaxPending, opts.IdleTimeout, opts.MaxTimeout = 200_000, idleTime, 10*idleTime
	opts.Each = func(context.Context, int) (int, error) {
		return 0, messages.Throttled(errors.New("come back later"), time.Hour)
	}
	batcher := must(actors.NewBatcher(newSystem(b), opts))
	batcher.Submit(b.Context(), 0)
	for opts.Quota.Snapshot().PausedUntil.IsZero() {
		time.Sleep(idleTime)
	}
	return batcher
}

// holding measures what 100,000 waiting things cost, and what is left of that
// after they are cancelled.
func holding(setUp func(*testing.B) func(ctx context.Context, i int) *messages.Future[int]) func(*testing.B) {
	const count, settle = 100_000, 700 * time.Millisecond
	return func(b *testing.B) {
		start := setUp(b)
		for b.Loop() {
			futures := make([]*messages.Future[int], count)
			before, goroutines := liveBytes(), runtime.NumGoroutine()
			ctx, cancel := context.WithCancel(b.Context())
			for i := range futures {
				futures[i] = start(ctx, i)
			}
			time.Sleep(settle)
			b.ReportMetric((liveBytes()-before)/count, "bytes-each")
			b.ReportMetric(float64(max(0, runtime.NumGoroutine()-goroutines)), "goroutines")

			cancel()
			for _, f := range futures {
				if _, err := f.Await(b.Context()); !errors.Is(err, context.Canceled) {
					b.Fatalf("one that should have been waiting ended with %v", err)
				}
			}
			clear(futures)
			time.Sleep(settle)
			b.ReportMetric(max(0, liveBytes()-before)/count, "bytes-left")
			runtime.KeepAlive(futures)
		}
	}
}

func memoryTable() table {
	type start = func(context.Context, int) *messages.Future[int]
	return table{
		name: "memory", title: "100,000 things that wait, each on a cancellable context",
		figures: []string{"bytes-each", "goroutines", "bytes-left"},
		rows: []row{
			{"requests in one bucket", holding(func(b *testing.B) start {
				return pausedBatcher(b, actors.Options[int, int, int]{}).Submit
			})},
			{"buckets, each with a request", holding(func(b *testing.B) start {
				return pausedBatcher(b, actors.Options[int, int, int]{Key: func(i int) int { return i }}).Submit
			})},
			{"flows of two steps", holding(func(*testing.B) start {
				return func(ctx context.Context, i int) *messages.Future[int] {
					return flow.Then(ctx, flow.Delay(ctx, time.Hour), func(context.Context, struct{}) *messages.Future[int] {
						return messages.Resolved(i, nil)
					})
				}
			})},
		},
	}
}

// scalingTable submits all requests at once to a quota that lets ten calls run
// at a time, so that the queues hold nearly all of them.
func scalingTable() table {
	flood := func(requests, keys, tenants int) row {
		return row{fmt.Sprintf("requests: %d, keys: %d, tenants: %d", requests, keys, tenants), func(b *testing.B) {
			batcher := must(actors.NewBatcher(newSystem(b), actors.Options[int, int, int]{
				Key: func(i int) int { return i % keys }, IdleTimeout: idleTime, MaxPending: 2 * requests, MaxInFlight: 10,
				Each: func(_ context.Context, i int) (int, error) { return i, nil },
			}))
			contexts, futures := make([]context.Context, tenants), make([]*messages.Future[int], requests)
			for i := range contexts {
				contexts[i] = messages.WithTenant(context.Background(), strconv.Itoa(i))
			}
			for b.Loop() {
				for i := range futures {
					futures[i] = batcher.Submit(contexts[i%tenants], i)
				}
				for i, f := range futures {
					if got, err := f.Await(b.Context()); got != i || err != nil {
						b.Fatalf("request %d got %d, %v", i, got, err)
					}
				}
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*requests), "ns/request")
		}}
	}
	return table{
		name: "scaling", title: "Ten times the requests, keys or tenants: a call for each request, all submitted at once",
		figures: []string{"ns/request"},
		rows:    []row{flood(10_000, 100, 100), flood(100_000, 100, 100), flood(100_000, 1000, 100), flood(100_000, 100, 1000)},
	}
}
