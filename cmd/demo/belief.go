package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/supervisor"
)

// belief is a limit that Sluice thinks it has met.
type belief struct {
	Kind        string  `json:"kind"`
	Rate        float64 `json:"rate,omitempty"`
	Burst       int     `json:"burst,omitempty"`
	Concurrency int     `json:"concurrency,omitempty"`
}

func beliefsOf(quotas []supervisor.Snapshot) (all []belief) {
	for _, q := range quotas {
		if q.LimitKind != supervisor.LimitNone {
			all = append(all, belief{q.LimitKind.String(), q.LimitRate, q.LimitBurst, q.LimitConcurrency})
		}
	}
	return all
}

func (b belief) String() string {
	var figures []string
	if b.Rate > 0 {
		figures = append(figures, fmt.Sprintf("%.1f/s", b.Rate))
	}
	if b.Burst > 0 {
		figures = append(figures, fmt.Sprint("burst ", b.Burst))
	}
	if b.Concurrency > 0 {
		figures = append(figures, fmt.Sprint(b.Concurrency, " at once"))
	}
	return strings.TrimSpace(b.Kind + " " + strings.Join(figures, ", "))
}

func describeBeliefs(beliefs []belief) string {
	if len(beliefs) == 0 {
		return "none met"
	}
	all := make([]string, len(beliefs))
	for i, b := range beliefs {
		all[i] = b.String()
	}
	return strings.Join(all, "; ")
}

// describeLimits puts the limits in force at a time into the words of a belief.
func describeLimits(cfg *ibmsim.Config, elapsed time.Duration) string {
	if cfg == nil {
		return "unknown"
	}
	var all []string
	limit := cfg.Limit
	if limit.Rate > 0 {
		kind, burst := "rate", ""
		if limit.Announce != ibmsim.AnnounceNone {
			kind = "announced"
		}
		if limit.Burst > 0 && limit.Algorithm == ibmsim.TokenBucket {
			burst = fmt.Sprint(", burst ", limit.Burst)
		}
		all = append(all, fmt.Sprintf("%s %g/s%s", kind, limit.RateAt(elapsed), burst))
	}
	if limit.Concurrent > 0 {
		all = append(all, fmt.Sprintf("concurrency %d at once", limit.Concurrent))
	}
	if limit.Noise > 0 {
		all = append(all, fmt.Sprintf("noise %.3g%%", 100*limit.Noise))
	}
	for _, route := range cfg.RouteLimits {
		all = append(all, fmt.Sprintf("rate %g/s on %s", route.Limit.Rate, strings.Join(route.Operations, "+")))
	}
	if all == nil {
		return "none"
	}
	return strings.Join(all, "; ")
}

// limitLines compares what the sluice run, if there is one, believes with the truth.
func limitLines(runs []*run) []string {
	r := runs[len(runs)-1]
	if r.name != "sluice" {
		return nil
	}
	s := r.latest()
	return []string{"believed limit: " + describeBeliefs(s.beliefs), "true limit:     " + describeLimits(r.cfg, s.at)}
}
