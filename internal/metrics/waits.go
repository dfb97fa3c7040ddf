package metrics

import (
	"maps"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// waitBounds, in seconds, reach to the minutes that a flood or a locked resource
// takes.
var waitBounds = [...]float64{.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 20, 30, 60, 120, 300, 600}

// Waits is a histogram with an entry for every request. It takes a whole batch
// under one lock, where a prometheus.Histogram has three atomic writes an entry.
type Waits struct {
	mu     sync.Mutex
	counts [len(waitBounds) + 1]uint64 // not cumulative
	sum    float64
}

// ObserveEach adds those of wait(0) to wait(n-1) that are ok.
func (w *Waits) ObserveEach(n int, wait func(i int) (_ time.Duration, ok bool)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for i := range n {
		waited, ok := wait(i)
		if !ok {
			continue
		}
		seconds, bucket := float64(waited)/float64(time.Second), 0
		for bucket < len(waitBounds) && seconds > waitBounds[bucket] {
			bucket++
		}
		w.counts[bucket]++
		w.sum += seconds
	}
}

func (w *Waits) metric(desc *prometheus.Desc, batcher string) prometheus.Metric {
	w.mu.Lock()
	defer w.mu.Unlock()
	var count uint64
	buckets := make(map[float64]uint64, len(waitBounds))
	for i, bound := range waitBounds {
		count += w.counts[i]
		buckets[bound] = count
	}
	metric, err := prometheus.NewConstHistogram(desc, count+w.counts[len(waitBounds)], w.sum, buckets, batcher)
	if err != nil {
		return prometheus.NewInvalidMetric(desc, err)
	}
	return metric
}

// waitsVec collects the Waits of each batcher.
type waitsVec struct {
	desc *prometheus.Desc

	mu        sync.Mutex
	byBatcher map[string]*Waits
}

func newWaitsVec(name, help string) *waitsVec {
	return &waitsVec{desc: prometheus.NewDesc(name, help, []string{"batcher"}, nil), byBatcher: map[string]*Waits{}}
}

func (v *waitsVec) of(batcher string) *Waits {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.byBatcher[batcher] == nil {
		v.byBatcher[batcher] = new(Waits)
	}
	return v.byBatcher[batcher]
}

func (v *waitsVec) Describe(out chan<- *prometheus.Desc) { out <- v.desc }

func (v *waitsVec) Collect(out chan<- prometheus.Metric) {
	v.mu.Lock()
	all := maps.Clone(v.byBatcher)
	v.mu.Unlock()
	for batcher, waits := range all {
		out <- waits.metric(v.desc, batcher)
	}
}
