package test

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"text/tabwriter"
	"time"

	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

var (
	sweepPoints = flag.Int("sweep.points", 0, "floods for each kind of limit; 0 runs a few small ones")
	sweepSeed   = flag.Uint64("sweep.seed", 1, "seed of the sweep")
	sweepSlow   = flag.Bool("sweep.slow", false, "make a 429 take as long as a call, and only report")
)

// limitKind is one row of the targets in docs/quota.md.
type limitKind struct {
	name     string
	overTime float64 // the most time over the floor
	refusals float64 // the most 429s for each request, beyond ten
	shape    func(*ibmsim.Limit, *rand.Rand)
}

func logUniform(r *rand.Rand, least, most float64) float64 {
	return least * math.Pow(most/least, r.Float64())
}

func window(algorithm ibmsim.Algorithm) func(*ibmsim.Limit, *rand.Rand) {
	return func(l *ibmsim.Limit, r *rand.Rand) {
		l.Algorithm, l.Window = algorithm, []time.Duration{1, 1, 1, 2, 5}[r.IntN(5)]*time.Second
	}
}

var limitKinds = []limitKind{
	{"Token bucket, burst of 1 to 4 s", 1.05, 0.02, func(*ibmsim.Limit, *rand.Rand) {}},
	{"Token bucket, smaller burst", 1.15, 0.03, func(l *ibmsim.Limit, r *rand.Rand) {
		l.Burst = max(1, int(l.Rate*logUniform(r, 0.005, 0.9)))
	}},
	{"Refusals use up quota", 1.15, 0.03, func(l *ibmsim.Limit, _ *rand.Rand) { l.CountRefused = true }},
	{"Fixed window of 1 to 5 s", 1.30, 0.05, window(ibmsim.FixedWindow)},
	{"Sliding window of 1 to 5 s", 1.30, 0.05, window(ibmsim.SlidingWindow)},
	{"Limit halves, later doubles", 1.20, 0.03, func(l *ibmsim.Limit, r *rand.Rand) {
		halves := 10*time.Second + time.Duration(r.Int64N(int64(10*time.Second)))
		doubles := halves + 10*time.Second + time.Duration(r.Int64N(int64(10*time.Second)))
		l.Changes = []ibmsim.Change{{After: halves, Rate: l.Rate / 2}, {After: doubles, Rate: l.Rate * float64(1+r.IntN(2))}}
	}},
}

// flood creates n instances, wants them all made once, and returns the time
// over the floor and the number of 429s.
func flood(t *testing.T, cfg ibmsim.Config, n int) (overFloor float64, refusals int) {
	t.Helper()
	inWorld(t, func(w *world) {
		c := w.cloud(cfg, ibmexec.Config{})
		must(c.auth.GetToken())                 // the floor has no time for it
		pass(time.Duration(cfg.Seed%1000) * ms) // dates are whole seconds, so the phase matters
		started := time.Now()
		wantSuccess(w, c.createAll(n)...)
		want(w, "instances", len(c.sim.Instances()), n)
		overFloor, refusals = float64(time.Since(started))/float64(cfg.Limit.Floor(n, cfg.Latency, 100)), c.sim.Stats().Throttled
	})
	return overFloor, refusals
}

// TestQuotaSweep floods random limits for about 50 s each. A few of the hardest
// points miss their target, so it fails if many do, or if any misses by far.
func TestQuotaSweep(t *testing.T) {
	points, fastest := *sweepPoints, 500.0
	if points == 0 {
		points, fastest = 6, 40
	}
	var report strings.Builder
	table := tabwriter.NewWriter(&report, 0, 0, 1, ' ', tabwriter.Debug)
	_, _ = fmt.Fprintln(table, "Limit\t Target\t Met\t Time: median\t worst\t 429s over allowance: median\t worst")
	missed := 0
	for row, kind := range limitKinds {
		random := rand.New(rand.NewPCG(*sweepSeed, uint64(row)))
		var times, shares []float64
		met := 0
		for range points {
			cfg := randomCloud(random, fastest)
			kind.shape(&cfg.Limit, random)
			n := int(50 * cfg.Limit.Rate)
			overFloor, refusals := flood(t, cfg, n)
			share := float64(refusals) / (kind.refusals*float64(n) + 10)
			times, shares = append(times, overFloor), append(shares, share)
			if overFloor <= kind.overTime && share <= 1 {
				met++
				continue
			}
			t.Logf("missed: %+v, %v a call: %.3f × floor, %d refusals", cfg.Limit, cfg.Latency, overFloor, refusals)
			if !*sweepSlow && (overFloor > 1.5*kind.overTime || share > 2.5) {
				t.Errorf("that is far from the target for: %s", kind.name)
			}
		}
		missed += points - met
		slices.Sort(times)
		slices.Sort(shares)
		_, _ = fmt.Fprintf(table, "%s\t %.2f ×, %.0f%% + 10\t %d of %d\t %.3f\t %.3f\t %.2f\t %.2f\n", kind.name, kind.overTime,
			100*kind.refusals, met, points, times[points/2], times[points-1], shares[points/2], shares[points-1])
	}
	_ = table.Flush()
	t.Log("\n" + report.String())
	if total := points * len(limitKinds); !*sweepSlow && missed > 2+total/10 {
		t.Errorf("%d of %d floods missed their target", missed, total)
	}
}

func randomCloud(r *rand.Rand, fastest float64) ibmsim.Config {
	rate := math.Round(logUniform(r, 2, fastest))
	cfg := ibmsim.Config{
		Seed:    r.Uint64(),
		Latency: time.Duration(logUniform(r, 20, 1000)) * ms,
		Limit:   ibmsim.Limit{Rate: rate, Burst: int(rate * max(1, logUniform(r, 0.7, 4))), Hint: ibmsim.Hint(r.IntN(4))},
	}
	if cfg.RefusalLatency = time.Duration(r.IntN(21)) * ms; *sweepSlow {
		cfg.RefusalLatency = cfg.Latency
	}
	return cfg
}

func TestHeadlineFloods(t *testing.T) {
	for _, tc := range []struct {
		name      string
		limit     ibmsim.Limit
		requests  int
		overFloor float64
		refusals  int
	}{
		{"20 a second, burst 40", ibmsim.Limit{Rate: 20, Burst: 40}, 1000, 1.05, 30},
		{"the same without a hint", ibmsim.Limit{Rate: 20, Burst: 40, Hint: ibmsim.HintNone}, 1000, 1.05, 30},
		{"no limit, in under 5 s", ibmsim.Limit{}, 1000, 2, 0},
		{"a rival takes a third", ibmsim.Limit{Rate: 30, Burst: 60, Rival: 10}, 1000, 1.15, 40},
		{"a rival, and no hint", ibmsim.Limit{Rate: 30, Burst: 60, Rival: 10, Hint: ibmsim.HintNone}, 1000, 1.15, 60},
		{"five a minute", ibmsim.Limit{Rate: 5.0 / 60, Burst: 5}, 100, 1.1, 20},
		{"five a minute, and no hint", ibmsim.Limit{Rate: 5.0 / 60, Burst: 5, Hint: ibmsim.HintNone}, 100, 1.15, 30},
		{"100 in each minute", ibmsim.Limit{Rate: 100.0 / 60, Algorithm: ibmsim.FixedWindow, Window: time.Minute}, 1000, 1.3, 60},
	} {
		t.Run(tc.name, func(t *testing.T) {
			overFloor, refusals := flood(t, ibmsim.Config{Limit: tc.limit, Latency: 250 * ms}, tc.requests)
			t.Logf("%.3f × floor, %d refusals", overFloor, refusals)
			if overFloor >= tc.overFloor || refusals > tc.refusals {
				t.Errorf("want under %.2f × floor and at most %d refusals", tc.overFloor, tc.refusals)
			}
		})
	}
}
