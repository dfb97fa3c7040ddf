package metrics

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice-actors/sluice/internal/ledger"
)

// State is what a System holds at one instant. Reading it at each scrape keeps
// gauges off the path of a request.
type State struct {
	Batchers []BatcherState
	Quotas   []QuotaState
}

// BatcherState is the part of State that one batcher holds.
type BatcherState struct {
	Name string
	ledger.Stats
}

// QuotaState is the part of State that one quota holds.
type QuotaState struct {
	Name     string
	Rate     float64
	Paused   time.Duration
	Breaker  int
	Fallback bool

	// The limit that the quota believes in.
	LimitKind                    string
	LimitRate                    float64
	LimitBurst, LimitConcurrency int
}

type gauges struct {
	queued, inFlight, buckets, oldest                  *prometheus.Desc
	rate, paused, breaker, fallback                    *prometheus.Desc
	limitKind, limitRate, limitBurst, limitConcurrency *prometheus.Desc
	all                                                []*prometheus.Desc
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
	g.limitKind = describe("quota", "limit_kind", "1 for the kind of limit that the quota believes in.", "kind")
	g.limitRate = describe("quota", "limit_rate", "The believed limit in calls a second; 0 if unknown.")
	g.limitBurst = describe("quota", "limit_burst", "The believed burst of the limit in calls; 0 if unknown.")
	g.limitConcurrency = describe("quota", "limit_concurrency", "The believed cap on concurrent calls; 0 if unknown.")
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
		for i, priority := range priorities {
			emit(g.queued, prometheus.GaugeValue, float64(b.Queued[i]), b.Name, priority.String())
		}
		emit(g.inFlight, prometheus.GaugeValue, float64(b.Calls), b.Name)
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
		emit(g.limitKind, prometheus.GaugeValue, 1, q.Name, q.LimitKind)
		emit(g.limitRate, prometheus.GaugeValue, q.LimitRate, q.Name)
		emit(g.limitBurst, prometheus.GaugeValue, float64(q.LimitBurst), q.Name)
		emit(g.limitConcurrency, prometheus.GaugeValue, float64(q.LimitConcurrency), q.Name)
	}
}
