package main

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vikstrous/dataloadgen"
	"golang.org/x/sync/singleflight"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/internal/windowed"
	"github.com/sluice-actors/sluice/messages"
)

const (
	batchSize = 100
	idleTime  = time.Millisecond
)

func sluiceBatcher(b *testing.B, keys int) *actors.Batcher[int, int] {
	return must(actors.NewBatcher(newSystem(b), actors.Options[int, int, int]{
		Key: func(i int) int { return i % keys }, IdleTimeout: idleTime, MaxItems: batchSize, Batch: echoBatch,
	}))
}

func plainBatcher(keys int) echo {
	batcher := &windowed.Batcher[int, int, int]{
		Idle: idleTime, Max: time.Second, MaxItems: batchSize,
		Run: func(_ int, items []int, answer func(int, int, error)) {
			for i, item := range items {
				answer(i, item, nil)
			}
		},
	}
	return func(ctx context.Context, i int) (int, error) { return batcher.Do(ctx, i%keys, i) }
}

// loaders has a loader for each key. A loader's caller cannot stop waiting.
func loaders(keys int) echo {
	all := make([]*dataloadgen.Loader[int, int], keys)
	for i := range all {
		all[i] = dataloadgen.NewLoader(func(_ context.Context, items []int) ([]int, []error) { return items, nil },
			dataloadgen.WithBatchCapacity(batchSize), dataloadgen.WithWait(idleTime), dataloadgen.WithoutCache())
	}
	return func(ctx context.Context, i int) (int, error) { return all[i%keys].Load(ctx, i) }
}

func doTable() table {
	const callers = 2000
	t := table{
		name: "do", title: "Do: 2,000 callers, batches of 100, 1 ms idle time, a handler that does nothing",
		figures: []string{"ns/op", "allocs/op"}, passes: 6, pass: 300 * time.Millisecond,
	}
	for _, keys := range []int{1, 16} {
		on := fmt.Sprintf(", keys: %d", keys)
		provider, sluice := "mutex and channel, the provider's design"+on, "Sluice"+on
		t.ratios = append(t.ratios, ratio{"Sluice over the provider's design" + on, sluice, provider})
		t.rows = append(t.rows,
			row{provider, func(b *testing.B) { drive(b, callers, providerBatcher(b.Context(), keys)) }},
			row{sluice, func(b *testing.B) { drive(b, callers, sluiceBatcher(b, keys).Do) }},
			row{"mutex and channel, lean" + on, func(b *testing.B) { drive(b, callers, plainBatcher(keys)) }},
			row{"dataloadgen" + on, func(b *testing.B) { drive(b, callers, loaders(keys)) }},
		)
	}
	return t
}

func shareTable() table {
	const keys = 16
	share := func(contender func(b *testing.B, call func(key int) int) echo) func(*testing.B) {
		return func(b *testing.B) {
			var calls atomic.Int64
			do := contender(b, func(key int) int {
				calls.Add(1)
				time.Sleep(time.Millisecond)
				return key
			})
			drive(b, 2000, func(ctx context.Context, i int) (int, error) {
				key, err := do(ctx, i%keys)
				return i - i%keys + key, err
			})
			b.ReportMetric(float64(b.N)/float64(calls.Load()), "requests/call")
		}
	}
	return table{
		name: "share", title: "Shared calls: 2,000 callers, 16 keys, a call of 1 ms",
		figures: []string{"ns/op", "allocs/op", "requests/call"},
		rows: []row{
			{"singleflight.Do, not cancellable", share(func(_ *testing.B, call func(int) int) echo {
				var group singleflight.Group
				return func(_ context.Context, key int) (int, error) {
					value, err, _ := group.Do(strconv.Itoa(key), func() (any, error) { return call(key), nil })
					return value.(int), err
				}
			})},
			{"singleflight.DoChan", share(func(_ *testing.B, call func(int) int) echo {
				var group singleflight.Group
				return func(ctx context.Context, key int) (int, error) {
					select {
					case result := <-group.DoChan(strconv.Itoa(key), func() (any, error) { return call(key), nil }):
						return result.Val.(int), result.Err
					case <-ctx.Done():
						return 0, ctx.Err()
					}
				}
			})},
			{"Sluice", share(func(b *testing.B, call func(int) int) echo {
				return must(actors.NewBatcher(newSystem(b), actors.Options[int, int, int]{
					Key: func(key int) int { return key }, IdleTimeout: idleTime, Eager: true,
					Share: func(_ context.Context, key int) (int, error) { return call(key), nil },
				})).Do
			})},
		},
	}
}

// latencyTable takes a window to close when its last request was made, plus the
// idle time if it was not full.
func latencyTable() table {
	return table{
		name: "latency", title: "1,000 callers, batches of 100: from the close of a window to its callers' return",
		figures: []string{"requests/s", "p50-ms", "p99-ms"},
		rows: []row{{"Sluice", func(b *testing.B) {
			batcher := must(actors.NewBatcher(newSystem(b), actors.Options[int, time.Duration, time.Duration]{
				IdleTimeout: idleTime, MaxItems: batchSize,
				Batch: func(_ context.Context, _ int, made []time.Duration) ([]messages.Result[time.Duration], error) {
					closed := slices.Max(made)
					if len(made) < batchSize {
						closed += idleTime
					}
					return slices.Repeat([]messages.Result[time.Duration]{{Value: closed}}, len(made)), nil
				},
			}))
			start, delays := time.Now(), make([]time.Duration, b.N)
			drive(b, 1000, func(ctx context.Context, i int) (int, error) {
				closed, err := batcher.Do(ctx, time.Since(start))
				delays[i-1] = time.Since(start) - closed
				return i, err
			})
			slices.Sort(delays)
			b.ReportMetric(1000*delays[b.N/2].Seconds(), "p50-ms")
			b.ReportMetric(1000*delays[b.N*99/100].Seconds(), "p99-ms")
		}}},
	}
}

func doAllTable() table {
	return table{
		name: "doall", title: "DoAll of 1,000 items that fill their batches", figures: []string{"ms"},
		rows: []row{{"Sluice", func(b *testing.B) {
			batcher, items := sluiceBatcher(b, 1), make([]int, 1000)
			for i := range items {
				items[i] = i
			}
			for b.Loop() {
				for i, result := range batcher.DoAll(b.Context(), items) {
					if result != (messages.Result[int]{Value: i}) {
						b.Fatalf("item %d got %+v", i, result)
					}
				}
			}
			b.ReportMetric(1000*b.Elapsed().Seconds()/float64(b.N), "ms")
		}}},
	}
}
