package main

import (
	"context"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// oneLoop is a mutex-and-channel batcher of the Karpenter provider's design:
// callers file their requests under a mutex and signal one loop, which has one
// window for all keys. As there, a caller cannot stop waiting, and the item
// count closes the window without capping a batch.
type oneLoop struct {
	mu      sync.Mutex
	waiting map[int][]*loopRequest
	signal  chan struct{}

	windowTime, size prometheus.Histogram
}

type loopRequest struct {
	item  *int
	reply chan *int
}

// providerBatcher runs until ctx ends.
func providerBatcher(ctx context.Context, keys int) echo {
	l := &oneLoop{
		waiting: map[int][]*loopRequest{}, signal: make(chan struct{}, batchSize),
		windowTime: prometheus.NewHistogram(prometheus.HistogramOpts{Name: "time"}),
		size:       prometheus.NewHistogram(prometheus.HistogramOpts{Name: "size"}),
	}
	go l.run(ctx)
	return func(_ context.Context, i int) (int, error) {
		r := &loopRequest{&i, make(chan *int, 1)}
		l.mu.Lock()
		l.waiting[i%keys] = append(l.waiting[i%keys], r)
		l.mu.Unlock()
		l.signal <- struct{}{}
		return *<-r.reply, nil
	}
}

func (l *oneLoop) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.signal:
		}
		opened := time.Now()
		l.awaitClose()
		l.windowTime.Observe(time.Since(opened).Seconds())

		l.mu.Lock()
		batches := l.waiting
		l.waiting = map[int][]*loopRequest{}
		l.mu.Unlock()
		for _, batch := range batches {
			go func() {
				l.size.Observe(float64(len(batch)))
				for _, r := range batch {
					r.reply <- r.item
				}
			}()
		}
	}
}

func (l *oneLoop) awaitClose() {
	idle, longest := time.NewTimer(idleTime), time.NewTimer(time.Second)
	defer idle.Stop()
	defer longest.Stop()
	for range batchSize - 1 {
		select {
		case <-l.signal:
			idle.Reset(idleTime)
		case <-idle.C:
			return
		case <-longest.C:
			return
		}
	}
}
