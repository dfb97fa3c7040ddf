package limit

import (
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/sluice-actors/sluice/internal/permit"
)

// recorder plays runs against a server, and keeps their history.
type recorder struct {
	model
	server server
	now    float64
	serial int64
}

// run goes at a pace until the server refuses a call, and for so many calls more. Then
// it pauses for so many seconds.
func (r *recorder) run(pace float64, more int, pause float64) {
	var marks, refusals []permit.Stamp
	for ; len(refusals) == 0 || r.serial < refusals[0].Serial+int64(more); r.now += 1 / pace {
		r.serial++
		stamp := stampAt(r.serial, r.now)
		if marks = append(marks[:min(1, len(marks))], stamp); r.server.admit(r.now) > 0 {
			refusals = append(refusals, stamp)
		}
	}
	r.History.extend(marks, marks[len(marks)-1], 0)
	for _, stamp := range refusals {
		r.History.lose(stamp, stray)
	}
	r.ended(refusals[0].Serial)
	r.refit(1000)
	r.now += pause - 1/pace
}

func TestRunsAtDifferentPacesPinALimitDown(t *testing.T) {
	for name, tc := range map[string]struct {
		server      server
		pause       float64
		paces       []float64
		rate, burst float64
	}{
		"a deep bucket":    {server{rate: 20, burst: 60}, 1, []float64{100, 25}, 20, 60},
		"a shallow one":    {server{rate: 200, burst: 5}, 1, []float64{400, 205}, 200, 5},
		"a slow one":       {server{rate: 0.1, burst: 5}, 10, []float64{5, 0.105, 0.102}, 0.1, 5},
		"one that charges": {server{rate: 20, burst: 60, countsRefused: true}, 1, []float64{100, 25, 22, 21}, 20, 60},
		"a sliding window": {server{rate: 50, algorithm: slidingWindow, window: 2}, 2.5, []float64{200, 55, 80, 51}, 50, 0},
		"a fixed window":   {server{rate: 50, algorithm: fixedWindow, window: 5}, 5, []float64{200, 55, 80, 51}, 50, 0},
	} {
		t.Run(name, func(t *testing.T) {
			r := recorder{server: tc.server}
			for _, pace := range tc.paces {
				r.run(pace, 0, tc.pause)
			}
			wantWithin(t, "low", r.Fit.Low, 0.95*tc.rate, tc.rate)
			wantWithin(t, "high", r.Fit.High, tc.rate, 1.05*tc.rate)
			wantWithin(t, "burst", r.Fit.Least, tc.burst-1, tc.burst)
		})
	}
}

func TestOneRefusalLeavesTheRateOpen(t *testing.T) {
	r := recorder{server: server{rate: 20, burst: 60}}
	r.run(100, 0, 1)
	wantEqual(t, "measured", r.Fit.measured(), false)
	wantWithin(t, "high", r.Fit.High, 75, 101)
}

func TestTheCallsThatPassAmongRefusalsMeasureTheRate(t *testing.T) {
	r := recorder{server: server{rate: 20, burst: 60}}
	r.run(110, 25, 1)
	wantWithin(t, "low", r.Fit.Low, 18, 20)
	wantWithin(t, "high", r.Fit.High, 20, 21)
}

func TestABucketKeepsItsSizeThroughAChangeOfRate(t *testing.T) {
	for _, rate := range []float64{10, 23} {
		r := recorder{server: server{rate: 20, burst: 60, changes: []change{{12, rate}}}}
		r.run(100, 0, 1)
		r.run(25, 0, 1)
		r.run(25, 0, 1)
		wantEqual(t, "changed before", r.Changed, false)
		r.run(24, 5, 1)
		wantEqual(t, "changed", r.Changed, true)
		wantEqual(t, "watched", r.Watch > 0, rate < 20)
		r.run(1.2*rate, 0, 1)
		wantWithin(t, "low", r.Fit.Low, 0.95*rate, rate)
		wantWithin(t, "high", r.Fit.High, rate, 1.05*rate)
		wantEqual(t, "burst", r.Fit.Least, 60)
	}
}

func TestAHistoryCountsItsLossesInAnyOrder(t *testing.T) {
	const calls = 1000
	random := rand.New(rand.NewPCG(1, 0))
	var h history
	h.extend([]permit.Stamp{stampAt(1, 0)}, stampAt(calls, 10), 0)
	for i, serial := range random.Perm(calls)[:300] {
		h.lose(stampAt(int64(serial+1), float64(serial)*10/(calls-1)), pick(random, unused, stray))
		wantEqual(t, "accepted", h.last().accepted(), float64(calls-i-1))
	}
	wantEqual(t, "sound", h.sound(), true)
}

func TestThinningKeepsTheEndsAndTheCorners(t *testing.T) {
	var h history
	for i := range 500 { // 10 a second, and from 20 s on 100
		h.extend([]permit.Stamp{stampAt(1, 0)}, stampAt(int64(i+1), min(float64(i)/10, 20+float64(i-200)/100)), 0)
		h.thin()
	}
	wantWithin(t, "nodes", len(h.Nodes), 3, maxNodes)
	for at, want := range map[float64]float64{-1: 0, 0: 1, 10.05: 101, 20.005: 201, 21.005: 301, math.Inf(1): 500} {
		wantEqual(t, "calls", acceptedBy(h.Nodes, at), want)
	}
}

// BenchmarkRefit measures the work of an episode, which is done under the quota's lock.
func BenchmarkRefit(b *testing.B) {
	for name, s := range map[string]server{
		"a bucket":         {rate: 20, burst: 60},
		"a long window":    {rate: 2, algorithm: fixedWindow, window: 60, hint: wholeSeconds},
		"noise":            {noise: 0.3},
		"noise and a wait": {noise: 0.5, rate: 0.05, burst: 2, hint: wholeSeconds},
		"nothing passes":   {outage: [2]float64{0, 20_000}},
	} {
		b.Run(name, func(b *testing.B) {
			var episodes int
			for b.Loop() {
				w := newWorld(s, usual, 1)
				w.trace = func(format string, _ ...any) {
					if strings.HasPrefix(format, "run") {
						episodes++
					}
				}
				w.flood(500)
			}
			b.ReportMetric(float64(b.Elapsed().Microseconds())/float64(episodes), "µs/episode")
		})
	}
}
