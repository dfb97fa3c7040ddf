package main

import (
	"cmp"
	"context"
	"slices"
	"sync"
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
	strategy strategy
	endpoint *endpoint
	sim      *simulator     // nil if it runs elsewhere
	cfg      *ibmsim.Config // likewise
	scenario scenario
	requests int
	seed     uint64

	mu        sync.Mutex
	started   time.Time
	latencies []time.Duration // of the successes, sorted
	failed    int
	firstErr  error
	samples   []sample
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

// flood makes all the requests at once, and returns when all have ended. If ctx
// ends first, they get drainTimeout to finish.
func (r *run) flood(ctx context.Context) {
	requestCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() {
		drainCtx, stop := context.WithTimeout(requestCtx, drainTimeout)
		defer stop()
		r.strategy.drain(drainCtx)
		<-drainCtx.Done()
		cancel()
	})()

	r.started = time.Now()
	var open sync.WaitGroup
	open.Add(r.requests)
	work := newWorkload(r.seed)
	for i := range r.requests {
		r.scenario.request(requestCtx, r.strategy, work.node(i)).Notify(func(_ string, err error) {
			r.finish(err)
			open.Done()
		})
	}

	ended, end := context.WithCancel(context.Background())
	go func() { open.Wait(); end() }()
	for r.sample(); sleep(ended, sampleInterval); {
		r.sample()
	}
	r.sample()
}

func (r *run) finish(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err != nil {
		r.failed++
		r.firstErr = cmp.Or(r.firstErr, err)
	} else {
		r.latencies = append(r.latencies, time.Since(r.started))
	}
}

func (r *run) sample() {
	s := sample{at: time.Since(r.started), gauges: r.strategy.gauges()}
	s.calls, s.throttled = int(r.endpoint.calls.Load()), int(r.endpoint.throttled.Load())
	if r.cfg != nil {
		s.limit = r.cfg.Limit.RateAt(s.at)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if s.rate == 0 && len(r.samples) > 0 { // a System that has closed reports none
		s.rate = r.samples[len(r.samples)-1].rate
	}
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
	Strategy     string   `json:"strategy"`
	Requests     int      `json:"requests"`
	Succeeded    int      `json:"succeeded"`
	Failed       int      `json:"failed"`
	APICalls     int      `json:"api_calls"`
	Throttled    int      `json:"throttled"`
	Duplicates   *int     `json:"duplicates"`
	Seconds      float64  `json:"seconds"`
	FloorSeconds *float64 `json:"floor_seconds"`
}

func (r *run) outcome() outcome {
	seconds := func(d time.Duration) float64 { return float64(d.Round(time.Microsecond).Microseconds()) / 1e6 }
	s := r.latest()
	o := outcome{
		Strategy: r.name, Requests: r.requests, Succeeded: s.succeeded, Failed: r.requests - s.succeeded,
		APICalls: s.calls, Throttled: s.throttled, Seconds: seconds(s.at),
	}
	if r.sim != nil {
		o.Duplicates, o.FloorSeconds = new(r.sim.Stats().Duplicates), new(seconds(r.scenario.floor(*r.cfg, r.requests)))
	}
	return o
}
