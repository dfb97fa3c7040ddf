package metrics

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// State is what a System holds at one instant. Reading it at each scrape keeps
// gauges off the path of a request.
type State struct {
	Batchers []BatcherState
	Quotas   []QuotaState
}

// BatcherState is the part of State that one batcher holds.
type BatcherState struct {
	Name              string
	Queued            [3]int // by priority, lowest first
	InFlight, Buckets int
	Oldest            time.Duration
}

// QuotaState is the part of State that one quota holds.
type QuotaState struct {
	Name     string
	Rate     float64
	Paused   time.Duration
	Breaker  int
	Fallback bool
}

type gauges struct {
	queued, inFlight, buckets, oldest *prometheus.Desc
	rate, paused, breaker, fallback   *prometheus.Desc
	all                               []*prometheus.Desc
}

func newGauges(namespace string) gauges {
	var g gauges
	describe := func(subsystem, name, help string, labels ...string) *prometheus.Desc {
		desc := prometheus.NewDesc(prometheus.BuildFQName(namespace, subsystem, name), help, append([]string{subsystem}, labels...), nil)
		g.all = append(g.all, desc)
		return desc
	}
	g.queued = describe("batcher", "queue_depth", "Requests admitted and not in a call, by priority.", "priority")
	g.inFlight = describe("batcher", "calls_in_flight", "Calls to the API under way.")
	g.buckets = describe("batcher", "buckets", "Live bucket actors.")
	g.oldest = describe("batcher", "oldest_request_age_seconds", "Age of the oldest unanswered request.")
	g.rate = describe("quota", "rate", "Calls a second that the quota allows; 0 until it has met a limit.")
	g.paused = describe("quota", "paused_seconds_total", "Time spent paused after throttles.")
	g.breaker = describe("quota", "breaker_state", "The circuit breaker: 0 closed, 1 half-open, 2 open.")
	g.fallback = describe("quota", "store_fallback", "1 while a shared quota runs without its store.")
	return g
}

func (g *gauges) collect(out chan<- prometheus.Metric, state State) {
	emit := func(desc *prometheus.Desc, kind prometheus.ValueType, value float64, labels ...string) {
		metric, err := prometheus.NewConstMetric(desc, kind, value, labels...)
		if err != nil {
			metric = prometheus.NewInvalidMetric(desc, err)
		}
		out <- metric
	}
	for _, b := range state.Batchers {
		for i, priority := range priorityLabels {
			emit(g.queued, prometheus.GaugeValue, float64(b.Queued[i]), b.Name, priority)
		}
		emit(g.inFlight, prometheus.GaugeValue, float64(b.InFlight), b.Name)
		emit(g.buckets, prometheus.GaugeValue, float64(b.Buckets), b.Name)
		emit(g.oldest, prometheus.GaugeValue, b.Oldest.Seconds(), b.Name)
	}
	for _, q := range state.Quotas {
		fallback := 0.0
		if q.Fallback {
			fallback = 1
		}
		emit(g.rate, prometheus.GaugeValue, q.Rate, q.Name)
		emit(g.paused, prometheus.CounterValue, q.Paused.Seconds(), q.Name)
		emit(g.breaker, prometheus.GaugeValue, float64(q.Breaker), q.Name)
		emit(g.fallback, prometheus.GaugeValue, fallback, q.Name)
	}
}
