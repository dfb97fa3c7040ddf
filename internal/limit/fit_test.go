package limit

import (
	"math"
	"testing"
)

// historyOf runs at each pace in turn until the server refuses a call, and pauses
// for so many seconds after each run.
func historyOf(s server, pause float64, paces ...float64) []node {
	var h history
	now := 0.0
	for _, pace := range paces {
		for ; s.admit(now) == 0; now += 1 / pace {
			h.add(instant(now), 1, 0, passed)
		}
		h.add(instant(now), 0, 1, firstRefused)
		h.thin()
		now += pause
	}
	return h.Nodes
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
		"a sliding window": {server{rate: 50, algorithm: slidingWindow, window: 2}, 2.5, []float64{200, 55, 80, 51}, 50, 0},
		"a fixed window":   {server{rate: 50, algorithm: fixedWindow, window: 5}, 5, []float64{200, 55, 80, 51}, 50, 0},
	} {
		t.Run(name, func(t *testing.T) {
			f := explain(historyOf(tc.server, tc.pause, tc.paces...), leastPace, 1000, false)
			wantWithin(t, "low", f.Low, 0.95*tc.rate, tc.rate)
			wantWithin(t, "high", f.High, tc.rate, 1.05*tc.rate)
			wantWithin(t, "burst", f.Least, tc.burst-1, tc.burst)
		})
	}
}

func TestOneRunLeavesTheRateOpen(t *testing.T) {
	f := explain(historyOf(server{rate: 20, burst: 60}, 1, 100), leastPace, 100, false)
	wantEqual(t, "measured", f.measured(), false)
	wantWithin(t, "high", f.High, 75, 100)
}

func TestNoBucketExplainsRunsOnBothSidesOfAChange(t *testing.T) {
	s := server{rate: 20, burst: 60, changes: []change{{20, 10}}}
	wantEqual(t, "fit", explain(historyOf(s, 1, 100, 25, 21, 21), leastPace, 100, true), fit{})
}

func TestThinningKeepsTheEndsAndTheCorners(t *testing.T) {
	var h history
	for i := range 500 { // 10 a second, and from 20 s on 100
		h.add(instant(min(float64(i)/10, 20+float64(i-200)/100)), 1, 0, passed)
		h.thin()
	}
	wantWithin(t, "nodes", len(h.Nodes), 3, maxNodes)
	for at, want := range map[float64]float64{-1: 0, 0: 1, 10.05: 101, 20.005: 201, 21.005: 301, math.Inf(1): 500} {
		wantEqual(t, "calls", acceptedBy(h.Nodes, at), want)
	}
}
