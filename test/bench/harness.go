package main

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/messages"
)

// must is for set-up that cannot fail unless the benchmark itself is wrong.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// newSystem has its metrics on.
func newSystem(b *testing.B) *actors.System {
	sys := must(actors.NewSystem(actors.Config{Registerer: prometheus.NewRegistry()}))
	b.Cleanup(func() {
		ctx, abandon := context.WithCancel(context.Background())
		abandon()
		_ = sys.Close(ctx) // some benchmarks leave requests queued
	})
	return sys
}

// echoBatch is the handler that does nothing.
func echoBatch(_ context.Context, _ int, in []int) ([]messages.Result[int], error) {
	results := make([]messages.Result[int], len(in))
	for i, item := range in {
		results[i].Value = item
	}
	return results, nil
}

// echo answers a request with its own number.
type echo func(ctx context.Context, i int) (int, error)

// drive makes b.N requests from that many callers, each with a cancellable
// context of its own, and checks every answer.
func drive(b *testing.B, callers int, do echo) {
	var (
		next    atomic.Int64
		running sync.WaitGroup
	)
	b.ReportAllocs()
	b.ResetTimer()
	for range callers {
		running.Go(func() {
			ctx, cancel := context.WithCancel(context.Background())
			defer cancel()
			for i := int(next.Add(1)); i <= b.N; i = int(next.Add(1)) {
				if got, err := do(ctx, i); err != nil || got != i {
					b.Errorf("request %d got %d, %v", i, got, err)
					return
				}
			}
		})
	}
	running.Wait()
	b.StopTimer()
}

// liveBytes is the heap and the stacks in use.
func liveBytes() float64 {
	runtime.GC()
	runtime.GC() // the first only moves pooled objects aside
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	return float64(memory.HeapAlloc + memory.StackInuse)
}
