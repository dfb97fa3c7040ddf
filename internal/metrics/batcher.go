package metrics

import (
	"fmt"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice-actors/sluice/internal/ledger"
	"github.com/sluice-actors/sluice/internal/outcome"
	"github.com/sluice-actors/sluice/messages"
)

var priorities = []messages.Priority{messages.Low, messages.Normal, messages.High}

// Batcher is one batcher's share of a Set, with its labels looked up ahead.
type Batcher struct {
	WindowTime, Size                                 prometheus.Observer
	Duration, QueueWait                              *Waits
	RateLimitRetries, Deduplicated, Splits, Restarts prometheus.Counter

	Requests map[Ending]prometheus.Counter
	Calls    map[outcome.Result]prometheus.Counter
	Windows  map[ledger.WindowEnd]prometheus.Counter
	Shed     map[messages.Priority]prometheus.Counter
}

// Batcher returns the metrics labelled name, all starting at zero. The name
// must be valid UTF-8.
func (s *Set) Batcher(name string) Batcher {
	return Batcher{
		WindowTime:       s.windowTime.WithLabelValues(name),
		Size:             s.size.WithLabelValues(name),
		Duration:         s.duration.of(name),
		QueueWait:        s.queueWait.of(name),
		RateLimitRetries: s.rateLimitRetries.WithLabelValues(name),
		Deduplicated:     s.deduplicated.WithLabelValues(name),
		Splits:           s.splits.WithLabelValues(name),
		Restarts:         s.restarts.WithLabelValues(name),
		Requests:         byLabel(s.requests, name, endings),
		Calls:            byLabel(s.calls, name, outcome.Results),
		Windows:          byLabel(s.windows, name, ledger.WindowEnds),
		Shed:             byLabel(s.shed, name, priorities),
	}
}

func byLabel[L comparable](vector *prometheus.CounterVec, batcher string, labels []L) map[L]prometheus.Counter {
	counters := make(map[L]prometheus.Counter, len(labels))
	for _, label := range labels {
		counters[label] = vector.WithLabelValues(batcher, fmt.Sprint(label))
	}
	return counters
}
