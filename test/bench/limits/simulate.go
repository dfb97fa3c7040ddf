package main

import (
	"cmp"
	"math/rand/v2"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

// A simulation says how often each shape is played in virtual time.
type simulation struct {
	t         *testing.T
	runs      int
	firstSeed uint64
	// roundTrip, if not 0, is how long a refusal takes, unless the shape says.
	roundTrip time.Duration
	jitter    float64 // as in ibmsim.Config
}

// A refusal takes a network's round trip, but no longer than a call.
const shortestRoundTrip, longestRoundTrip = 20 * ms, 200 * ms

// play runs a shape through a client once for each seed, on all cores.
func (sim simulation) play(s shape, through client) []result {
	results := make([]result, sim.runs)
	onAllCores(sim.runs, func(run int) {
		sim.t.Run(s.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				results[run] = s.traffic.play(t.Context(), sim.newAPI(s, run), through)
			})
		})
	})
	return results
}

func onAllCores(n int, do func(i int)) {
	var running errgroup.Group
	running.SetLimit(runtime.GOMAXPROCS(0))
	for i := range n {
		running.Go(func() error {
			do(i)
			return nil
		})
	}
	_ = running.Wait() // none returns an error
}

// newAPI gives each run its own part of the range of round trips, so that a few
// runs cover all of it.
func (sim simulation) newAPI(s shape, run int) api {
	cloud := s.cloud
	cloud.NoAuth, cloud.Jitter, cloud.Seed = true, sim.jitter, sim.firstSeed+uint64(run)
	random := rand.New(rand.NewPCG(cloud.Seed, 0))
	span := min(longestRoundTrip, cloud.Latency) - shortestRoundTrip
	drawn := shortestRoundTrip + time.Duration(float64(span)*(float64(run)+random.Float64())/float64(sim.runs))
	cloud.RefusalLatency = cmp.Or(cloud.RefusalLatency, sim.roundTrip, drawn)
	time.Sleep(time.Duration(random.Int64N(int64(time.Second)))) // dates are whole seconds, so the phase matters

	simulator := must(ibmsim.New(cloud))
	simulator.AddLoadBalancer(balancerID, poolID)
	calls := map[string]int{}
	var lastMade time.Duration
	for _, stream := range s.traffic.streams {
		calls[stream.operation] += stream.requests
		lastMade = max(lastMade, time.Duration(stream.requests-1)*stream.interval)
	}
	// The simulator is reached in memory, whatever the address.
	return api{
		url: "http://127.0.0.1", transport: simulator.Transport(),
		floor: max(cloud.Floor(calls, maxInFlight), lastMade), patience: time.Hour,
	}
}
