package metrics

import "github.com/prometheus/client_golang/prometheus"

// Outcome is how a request ended.
type Outcome int

// The outcomes.
const (
	OutcomeSuccess Outcome = iota
	OutcomeError
	OutcomeCanceled
	OutcomeOverloaded
	OutcomeCircuitOpen
	OutcomeClosed
	OutcomeUnknown
)

var outcomeLabels = []string{"success", "error", "canceled", "overloaded", "circuit_open", "closed", "unknown"}

// CallResult is how a call ended.
type CallResult int

// The results of a call. When its items differ, the latest here counts.
const (
	CallError CallResult = iota
	CallBadItem
	CallBusy
	CallTransient
	CallSuccess
	CallThrottled
	CallCanceled
	CallTimeout
	CallPanic
)

var callLabels = []string{"error", "bad_item", "busy", "transient", "success", "throttled", "canceled", "timeout", "panic"}

func (r CallResult) String() string { return callLabels[r] }

// WindowEnd is why a window closed.
type WindowEnd int

// The reasons for a window to close.
const (
	WindowIdle WindowEnd = iota
	WindowMaxTime
	WindowMaxItems
	WindowEager
	WindowPermit
	WindowDrain
)

var (
	windowLabels   = []string{"idle", "max_time", "max_items", "eager", "permit", "drain"}
	priorityLabels = []string{"low", "normal", "high"}
)

// Batcher is one batcher's share of a Set, with its labels looked up ahead.
type Batcher struct {
	WindowTime, Size                                 prometheus.Observer
	Duration, QueueWait                              *Waits
	RateLimitRetries, Deduplicated, Splits, Restarts prometheus.Counter

	Requests []prometheus.Counter // by Outcome
	Calls    []prometheus.Counter // by CallResult
	Windows  []prometheus.Counter // by WindowEnd
	Shed     []prometheus.Counter // by priority, lowest first
}

// Batcher returns the metrics labelled name, all starting at zero. The name
// must be valid UTF-8.
func (s *Set) Batcher(name string) Batcher {
	each := func(vector *prometheus.CounterVec, labels []string) []prometheus.Counter {
		counters := make([]prometheus.Counter, len(labels))
		for i, label := range labels {
			counters[i] = vector.WithLabelValues(name, label)
		}
		return counters
	}
	return Batcher{
		WindowTime:       s.windowTime.WithLabelValues(name),
		Size:             s.size.WithLabelValues(name),
		Duration:         s.duration.of(name),
		QueueWait:        s.queueWait.of(name),
		RateLimitRetries: s.rateLimitRetries.WithLabelValues(name),
		Deduplicated:     s.deduplicated.WithLabelValues(name),
		Splits:           s.splits.WithLabelValues(name),
		Restarts:         s.restarts.WithLabelValues(name),
		Requests:         each(s.requests, outcomeLabels),
		Calls:            each(s.calls, callLabels),
		Windows:          each(s.windows, windowLabels),
		Shed:             each(s.shed, priorityLabels),
	}
}
