package noharm

import (
	"flag"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/long"
)

var (
	sweepPoints = flag.Int("sweep.points", 100, "jobs in the sweep")
	sweepSeed   = flag.Uint64("sweep.seed", 1, "seed of the sweep")
)

// TestSweepOfCreatesBesideReads floods a route that has a low limit of its own, for 50 s,
// while reads come within theirs. A job meets its target if it takes 1.15 times the
// floor, the median read 0.16 s more than its call, and 3% + 10 are refused, at most.
func TestSweepOfCreatesBesideReads(t *testing.T) {
	long.Only(t)
	const length = 50 * time.Second
	random := rand.New(rand.NewPCG(*sweepSeed, 0))
	between := func(least, most float64) float64 { return least * math.Pow(most/least, random.Float64()) }
	var times, refusals []float64
	met := 0
	for range *sweepPoints {
		rate, readRate := between(1, 8), between(5, 40)
		burst := math.Ceil(rate * between(1, 4))
		n := int(burst + rate*length.Seconds())
		s := scenario{
			requests: slices.Concat(traffic(n, creates), steady(readRate, traffic(int(readRate*(length.Seconds()-2)), instances))),
			latency:  time.Duration(between(20, 1000)) * ms, refusalLatency: time.Duration(between(20, 200)) * ms,
			api: limited(random.IntN(2), limit{routes: []route{creates}, rate: rate, burst: burst}, limit{routes: []route{instances}, rate: 100, burst: 100}),
		}
		r := s.play(t, viaHTTP)
		if r.harmed() > 0 {
			t.Errorf("%d requests failed at %.2f a second", r.harmed(), rate)
		}
		took, refused := over(length+s.latency, r, all), float64(r.refusals())/(10+0.03*float64(len(s.requests)))
		if times, refusals = append(times, took), append(refusals, refused); took <= 1.15 && refused <= 1 && r.took(0.5, on(instances)) <= s.latency+160*ms {
			met++
		}
	}
	slices.Sort(times)
	slices.Sort(refusals)
	median, high := len(times)/2, len(times)*95/100
	t.Logf("| %.1f%% | %.2f | %.2f | %.2f | %.2f |", 100*float64(met)/float64(len(times)), times[median], times[high], refusals[median], refusals[high])
	if least := len(times) * 95 / 100; met < least {
		t.Errorf("%d of %d jobs met their target, want %d", met, len(times), least)
	}
}
