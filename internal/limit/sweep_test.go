package limit

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"text/tabwriter"

	"github.com/sluice-actors/sluice/internal/long"
)

var (
	sweepPoints = flag.Int("sweep.points", 0, "random limits for each row; 0 runs a few slow ones")
	sweepSeed   = flag.Uint64("sweep.seed", 1, "seed of the sweep")
	sweepTrace  = flag.Int("sweep.trace", -1, "log every call of this point")
)

// point is one random limit, and the job that meets it.
type point struct {
	server
	network
	calls   int
	fastest float64 // the highest rate that a row may choose
	// If waves is set the job comes so many times, with rest seconds between. The
	// slowest wave from the third on counts, and the refusals of all.
	waves int
	rest  float64
}

// row is one shape of limit or traffic, with its target.
type row struct {
	name     string
	overTime float64 // the most time over the floor
	// A job may draw share refusals for each call, and extra more.
	share, extra float64
	shape        func(*point, *rand.Rand)
}

func logUniform(r *rand.Rand, least, most float64) float64 {
	return least * math.Pow(most/least, r.Float64())
}

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

// randomPoint returns a flood of 50 s against a token bucket.
func randomPoint(r *rand.Rand, fastest float64) point {
	rate := math.Round(logUniform(r, 2, fastest))
	return point{
		server: server{
			rate: rate, burst: math.Floor(rate * max(1, logUniform(r, 0.7, 4))),
			hint: pick(r, wholeSeconds, wholeDate, wholeDate, unsaid),
		},
		network: network{latency: logUniform(r, 0.02, 1), refusal: 0.02 + 0.18*r.Float64()},
		calls:   int(50 * rate), fastest: fastest,
	}
}

func windowOf(a algorithm) func(*point, *rand.Rand) {
	return func(p *point, r *rand.Rand) { p.algorithm, p.window = a, pick(r, 1.0, 1, 1, 2, 5) }
}

func announced(shape func(*point, *rand.Rand)) func(*point, *rand.Rand) {
	return func(p *point, r *rand.Rand) {
		shape(p, r)
		p.announces = pick(r, wholeSeconds, wholeSeconds, wholeDate, exactly)
	}
}

func capped(p *point, r *rand.Rand) {
	p.concurrent = int(logUniform(r, 2, 64))
	p.rate, p.latency = 0, max(p.latency, float64(p.concurrent)/p.fastest)
	p.calls = int(50 * float64(p.concurrent) / p.latency)
}

func asIs(*point, *rand.Rand) {}

var rows = []row{
	{"bucket", 1.05, 0.02, 10, asIs},
	{"small bucket", 1.15, 0.03, 10, func(p *point, r *rand.Rand) {
		p.burst = max(1, math.Floor(p.rate*logUniform(r, 0.005, 0.9)))
	}},
	{"refusals count", 1.15, 0.03, 10, func(p *point, _ *rand.Rand) { p.countsRefused = true }},
	{"fixed window", 1.30, 0.05, 10, windowOf(fixedWindow)},
	{"sliding window", 1.30, 0.05, 10, windowOf(slidingWindow)},
	{"halves and doubles", 1.20, 0.03, 10, func(p *point, r *rand.Rand) {
		halves := 10 + 10*r.Float64()
		p.changes = []change{{halves, p.rate / 2}, {halves + 10 + 10*r.Float64(), p.rate * pick(r, 1.0, 2)}}
	}},
	{"nginx with a burst", 1.30, 0.03, 10, func(p *point, _ *rand.Rand) {
		p.algorithm, p.hint, p.says503, p.jitter = leakyBucket, unsaid, true, 0.001
	}},
	{"nginx without one", 1.15, 0.03, 10, func(p *point, r *rand.Rand) {
		p.rate = math.Round(logUniform(r, 2, 50))
		p.algorithm, p.burst, p.hint, p.says503, p.jitter = leakyBucket, 0, unsaid, pick(r, true, false), 0.001
		p.calls = int(50 * p.rate)
	}},
	{"nginx limit_conn", 1.10, 0.03, 10, func(p *point, r *rand.Rand) {
		capped(p, r)
		p.hint, p.says503, p.jitter = unsaid, pick(r, true, false), 0.001
	}},
	{"503 with a hint", 1.05, 0.03, 10, func(p *point, _ *rand.Rand) { p.hint, p.says503 = wholeSeconds, true }},
	{"cap with varied latency", 1.15, 0.03, 10, func(p *point, r *rand.Rand) {
		capped(p, r)
		p.spread = 0.3 + 0.7*r.Float64()
	}},
	{"announced bucket", 1.05, 0, 5, announced(asIs)},
	{"announced fixed window", 1.05, 0, 5, announced(windowOf(fixedWindow))},
	{"announced sliding window", 1.05, 0, 5, announced(windowOf(slidingWindow))},
	{"noise", 2.5, 0.03, 10, func(p *point, _ *rand.Rand) {
		p.server, p.calls, p.latency = server{noise: 0.02}, 1000, max(p.latency, p.refusal)
	}},
	{"30 within the burst", 2.5, 0.03, 10, func(p *point, _ *rand.Rand) { p.rate, p.burst, p.calls = 20, 40, 30 }},
	{"100 slow calls", 1.35, 0.03, 10, func(p *point, _ *rand.Rand) { p.rate, p.latency, p.calls = 0, 3, 100 }},
	{"120 at first use", 1.15, 0.03, 10, func(p *point, _ *rand.Rand) { p.rate, p.burst, p.calls = 20, 40, 120 }},
	{"third wave", 1.2, 0.03, 10, func(p *point, r *rand.Rand) {
		p.rate, p.burst, p.calls, p.waves, p.rest = 20, 60, 100, 5, pick(r, 60.0, 900)
	}},
}

func (p point) play(seed uint64, trace func(string, ...any)) result {
	w := newWorld(p.server, p.network, seed)
	w.trace = trace
	if p.waves == 0 {
		return w.flood(p.calls)
	}
	var all result
	for wave := range p.waves {
		got := w.flood(p.calls)
		if all.refusals += got.refusals; wave >= 2 {
			all.overFloor = max(all.overFloor, got.overFloor)
		}
		w.now += p.rest
	}
	return all
}

// TestSweep prints the table of docs/quota.md. It fails if a row, or the whole,
// meets its targets clearly less often than that says.
func TestSweep(t *testing.T) {
	points, fastest := *sweepPoints, 500.0
	if points == 0 {
		points, fastest = long.Pick(4, 40), long.Pick(20.0, 100)
	}
	var report strings.Builder
	table := tabwriter.NewWriter(&report, 0, 0, 1, ' ', tabwriter.Debug)
	_, _ = fmt.Fprintln(table, "Row\t Met\t Time: median\t 95%\t worst\t Allowed refusals: median\t 95%\t worst")
	var played, missed int
	for i, row := range rows {
		t.Run(row.name, func(t *testing.T) {
			times, shares, misses := row.sweep(t, rand.New(rand.NewPCG(*sweepSeed, uint64(i))), points, fastest)
			played, missed = played+points, missed+misses
			wantWithin(t, "points missed", misses, 0, 2+points/4)
			middle, most := points/2, points*95/100
			_, _ = fmt.Fprintf(table, "%s\t %.1f%%\t %.2f\t %.2f\t %.2f\t %.2f\t %.2f\t %.2f\n", row.name, 100-100*float64(misses)/float64(points),
				times[middle], times[most], times[points-1], shares[middle], shares[most], shares[points-1])
		})
	}
	_ = table.Flush()
	t.Log("\n" + report.String())
	wantWithin(t, "points missed in all", missed, 0, 5+played/10)
}

// sweep plays so many points of the row. It returns their times over the floor and
// their shares of the allowed refusals, each sorted, and how many missed a target.
func (row row) sweep(t *testing.T, random *rand.Rand, points int, fastest float64) (times, shares []float64, missed int) {
	for n := range points {
		p := randomPoint(random, fastest)
		row.shape(&p, random)
		var trace func(string, ...any)
		if n == *sweepTrace {
			trace = t.Logf
		}
		got := p.play(random.Uint64(), trace)
		share := float64(got.refusals) / (row.share*float64(p.calls*max(1, p.waves)) + row.extra)
		times, shares = append(times, got.overFloor), append(shares, share)
		if got.overFloor > row.overTime || share > 1 {
			missed++
			t.Logf("missed #%d: %.3f × floor, %d refusals (%.2f): rate %v, burst %v, window %v, cap %d, hint %d, announces %d, %+.3v",
				n, got.overFloor, got.refusals, share, p.rate, p.burst, p.window, p.concurrent, p.hint, p.announces, p.network)
		}
	}
	slices.Sort(times)
	slices.Sort(shares)
	return times, shares, missed
}
