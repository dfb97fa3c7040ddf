// Package metrics defines every Prometheus metric of Sluice.
package metrics

import (
	"errors"
	"fmt"
	"regexp"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
)

var (
	validNamespace = regexp.MustCompile(`^[a-zA-Z_][a-zA-Z0-9_]*$`)

	// sizeBuckets are those that the Karpenter provider's dashboards expect.
	sizeBuckets = []float64{
		1, 2, 4, 5, 10, 15, 20, 25, 30, 40, 50, 60, 70, 80, 90, 100, 125, 150, 175, 200,
		225, 250, 275, 300, 350, 400, 450, 500, 550, 600, 700, 800, 900, 1000,
	}
)

// Set is the metrics of one System. It is a single collector, so that it is
// registered whole or not at all.
type Set struct {
	windowTime, size                       *prometheus.HistogramVec
	duration, queueWait                    *waitsVec
	rateLimitRetries, deduplicated, splits *prometheus.CounterVec
	restarts, requests, calls, windows     *prometheus.CounterVec
	shed, fresh                            *prometheus.CounterVec

	vectors []prometheus.Collector
	gauges  gauges
	state   func() State
	retired atomic.Bool
}

// New returns a set whose gauges are read from state at each scrape.
func New(namespace string, state func() State) (*Set, error) {
	if !validNamespace.MatchString(namespace) {
		return nil, fmt.Errorf("%q may hold only letters, digits and underscores, and no digit first", namespace)
	}
	s := &Set{state: state, gauges: newGauges(namespace)}
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		opts := prometheus.CounterOpts{Namespace: namespace, Subsystem: "batcher", Name: name, Help: help}
		vector := prometheus.NewCounterVec(opts, append([]string{"batcher"}, labels...))
		s.vectors = append(s.vectors, vector)
		return vector
	}
	histogram := func(name, help string, buckets []float64) *prometheus.HistogramVec {
		opts := prometheus.HistogramOpts{Namespace: namespace, Subsystem: "batcher", Name: name, Help: help, Buckets: buckets}
		vector := prometheus.NewHistogramVec(opts, []string{"batcher"})
		s.vectors = append(s.vectors, vector)
		return vector
	}
	waits := func(name, help string) *waitsVec {
		vector := newWaitsVec(prometheus.BuildFQName(namespace, "batcher", name), help)
		s.vectors = append(s.vectors, vector)
		return vector
	}
	s.windowTime = histogram("batch_time_seconds", "How long a window stayed open.", prometheus.DefBuckets)
	s.size = histogram("batch_size", "Requests in a batch.", sizeBuckets)
	s.duration = waits("request_duration_seconds", "Time from a request's admission to its answer.")
	s.queueWait = waits("queue_wait_seconds", "Time from a request's admission to its first call.")
	s.rateLimitRetries = counter("rate_limit_retries_total", "Calls to be repeated because they were throttled.")
	s.deduplicated = counter("deduplicated_requests_total", "Requests answered by a call made for another.")
	s.splits = counter("splits_total", "Batches halved to find a bad item.")
	s.restarts = counter("restarts_total", "Crashes of a handler or an actor.")
	s.requests = counter("requests_total", "Requests answered, by outcome.", "outcome")
	s.calls = counter("upstream_calls_total", "Calls to the API, by result.", "result")
	s.windows = counter("windows_closed_total", "Windows closed, by reason.", "reason")
	s.shed = counter("shed_requests_total", "Requests refused because the queue was full, by priority.", "priority")
	s.fresh = prometheus.NewCounterVec(prometheus.CounterOpts{
		Namespace: namespace, Subsystem: "http", Name: "fresh_reads_total", Help: "Reads that could be answered from memory, by kind and result.",
	}, []string{"kind", "result"})
	s.vectors = append(s.vectors, s.fresh)
	return s, nil
}

// Of returns the metrics of an *actors.System. Package actors sets it, so that
// the HTTP layer can count without the System exporting its metrics.
var Of func(system any) *Set

// FreshReads returns the counters of one kind of read that may be answered from
// memory: those that were, and those that went to the API.
func (s *Set) FreshReads(kind string) (hits, misses prometheus.Counter) {
	return s.fresh.WithLabelValues(kind, "hit"), s.fresh.WithLabelValues(kind, "miss")
}

// Register adds s to r, in place of a retired set with the same namespace.
func (s *Set) Register(r prometheus.Registerer) error {
	err := r.Register(s)
	if clash, ok := errors.AsType[prometheus.AlreadyRegisteredError](err); ok {
		if old, ok := clash.ExistingCollector.(*Set); ok && old.retired.Load() {
			r.Unregister(old)
			return r.Register(s)
		}
	}
	return err
}

// Retire lets another set take the place of s. Until one does, the final
// counts can still be scraped.
func (s *Set) Retire() { s.retired.Store(true) }

// Describe implements prometheus.Collector.
func (s *Set) Describe(out chan<- *prometheus.Desc) {
	for _, vector := range s.vectors {
		vector.Describe(out)
	}
	for _, desc := range s.gauges.all {
		out <- desc
	}
}

// Collect implements prometheus.Collector.
func (s *Set) Collect(out chan<- prometheus.Metric) {
	for _, vector := range s.vectors {
		vector.Collect(out)
	}
	s.gauges.collect(out, s.state())
}
