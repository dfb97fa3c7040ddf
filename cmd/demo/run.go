package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

const (
	sampleInterval = 250 * time.Millisecond
	drainTimeout   = 3 * time.Second
)

// run is one flood with one strategy.
type run struct {
	name     string
	sender   sender
	endpoint *endpoint
	sim      *ibmsim.Sim    // nil if it runs elsewhere
	cfg      *ibmsim.Config // likewise
	requests int
	broken   int            // of the requests, those that name a broken object
	steps    int            // how often finish is told of each request: once, or once for each phase
	floor    *time.Duration // nil if unknown
	// play makes the requests, tells finish of each, and returns when all have ended.
	play        func(context.Context)
	interrupted atomic.Bool

	mu        sync.Mutex
	started   time.Time
	latencies []time.Duration // of the successes, sorted
	failed    int
	lost      int // of the failed, those that the simulator was not told to break
	firstLoss error
	samples   []sample
	phases    []phaseOutcome
}

// sample is the state of a run at one time.
type sample struct {
	at                time.Duration
	succeeded, failed int
	calls, throttled  int
	limit             float64 // 0 if none or unknown
	p50, p95, p99     time.Duration
	gauges
}

// watch plays the run and takes its samples. If ctx ends first, the requests get
// drainTimeout to finish.
func (r *run) watch(ctx context.Context) {
	requestCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() {
		r.interrupted.Store(true)
		drainCtx, stop := context.WithTimeout(requestCtx, drainTimeout)
		defer stop()
		r.sender.drain(drainCtx)
		<-drainCtx.Done()
		cancel()
	})()

	r.started = time.Now()
	ended, end := context.WithCancel(context.Background())
	go func() { r.play(requestCtx); end() }()
	for r.sample(); sleep(ended, sampleInterval); {
		r.sample()
	}
	r.sample()
}

func (r *run) finish(err error, broken bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		r.latencies = append(r.latencies, time.Since(r.started))
		return
	}
	if r.failed++; !broken && !metOutage(err) && !r.leftInDoubtByChaos(err) {
		r.lost, r.firstLoss = r.lost+1, cmp.Or(r.firstLoss, err)
	}
}

func (r *run) addPhase(o phaseOutcome) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.phases = append(r.phases, o)
}

// total is how many successes the run has if nothing fails.
func (r *run) total() int { return r.requests * max(1, r.steps) }

// verdict says whether a run that has ended lost a request or did one twice.
func (r *run) verdict() error {
	switch {
	case r.lost > 0:
		return fmt.Errorf("%w: %d failed, the first with: %w", errLost, r.lost, r.firstLoss)
	case r.sim != nil && r.sim.Stats().Duplicates > 0:
		return fmt.Errorf("%w: %d were done twice", errLost, r.sim.Stats().Duplicates)
	}
	return nil
}

func (r *run) sample() {
	s := sample{at: time.Since(r.started), gauges: r.sender.gauges()}
	s.calls, s.throttled = int(r.endpoint.calls.Load()), int(r.endpoint.throttled.Load())
	if r.cfg != nil {
		s.limit = r.cfg.Limit.RateAt(s.at)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	s.succeeded, s.failed = len(r.latencies), r.failed
	if n := s.succeeded; n > 0 {
		s.p50, s.p95, s.p99 = r.latencies[n*50/100], r.latencies[n*95/100], r.latencies[n*99/100]
	}
	r.samples = append(r.samples, s)
}

// history returns the samples so far. It is safe while the run goes on.
func (r *run) history() []sample {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clip(r.samples)
}

func (r *run) latest() (s sample) {
	if history := r.history(); len(history) > 0 {
		s = history[len(history)-1]
	}
	return s
}

// outcome is a row of the table, and of the JSON.
type outcome struct {
	Strategy     string         `json:"strategy"`
	Requests     int            `json:"requests"`
	Succeeded    int            `json:"succeeded"`
	Failed       int            `json:"failed"`
	APICalls     int            `json:"api_calls"`
	Throttled    int            `json:"throttled"`
	Duplicates   *int           `json:"duplicates"`
	Seconds      float64        `json:"seconds"`
	FloorSeconds *float64       `json:"floor_seconds"`
	Broken       int            `json:"broken,omitempty"`
	Believed     []belief       `json:"believed_limits,omitempty"`
	Phases       []phaseOutcome `json:"phases,omitempty"`
}

// outcome needs the run to have ended.
func (r *run) outcome() outcome {
	s := r.latest()
	o := outcome{
		Strategy: r.name, Requests: r.total(), Succeeded: s.succeeded, Failed: r.total() - s.succeeded,
		APICalls: s.calls, Throttled: s.throttled, Seconds: toSeconds(s.at), Phases: r.phases, Broken: r.broken, Believed: s.beliefs,
	}
	if r.sim != nil {
		o.Duplicates = new(r.sim.Stats().Duplicates)
	}
	if r.floor != nil {
		o.FloorSeconds = new(toSeconds(*r.floor))
	}
	return o
}

func toSeconds(d time.Duration) float64 {
	return float64(d.Round(time.Microsecond).Microseconds()) / 1e6
}
