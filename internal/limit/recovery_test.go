package limit

import (
	"slices"
	"testing"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/long"
	"github.com/sluice-actors/sluice/internal/permit"
)

// overSeeds returns what play measures with each of that many seeds, sorted.
func overSeeds(seeds uint64, play func(seed uint64) float64) (all []float64) {
	for seed := range seeds {
		all = append(all, play(seed))
	}
	slices.Sort(all)
	return all
}

func TestThePaceRecoversSoonAfterAStormOfRefusals(t *testing.T) {
	const storm = 40
	for _, spared := range []float64{0, 0.1, 0.3, 0.5} {
		times := overSeeds(12, func(seed uint64) float64 {
			return newWorld(server{outage: [2]float64{0, storm}, spared: spared}, usual, seed).flood(100).took - storm
		})
		t.Logf("%v spared: %.0f", spared, times)
		wantWithin(t, "seconds after the storm", slices.Max(times), -storm, 2*mostPause)
	}
}

func TestPermitsThatNoCallUsedShowNoRate(t *testing.T) {
	w := newWorld(server{rate: 2, burst: 4}, usual, 1)
	w.flood(60)
	s, now := w.schedule, timeAt(w.now)
	call := func(result permit.Result) {
		now = instant.Later(now, s.ReadyAt(Load{Waiting: 100}))
		s.Record(now, s.Take(now, Load{Waiting: 100}), permit.Outcome{Result: result})
	}
	call(permit.Throttled)
	runs := s.Learner.Estimate.Runs
	call(permit.Void)
	call(permit.Throttled)
	wantEqual(t, "runs", s.Learner.Estimate.Runs, runs)
}

func TestStraysThatBunchUpAreNotTakenForALimit(t *testing.T) {
	w := newWorld(server{strayAt: []float64{1.5, 1.52, 1.54, 2.6, 3, 3.5, 4, 4.5, 5}}, usual, 1)
	wantWithin(t, "time", w.flood(1000).took, 0, 8)
}

func TestNoiseThatNamesAWaitCostsLittleMoreThanTheWaits(t *testing.T) {
	each := overSeeds(5, func(seed uint64) float64 {
		got := newWorld(server{noise: 0.02, hint: wholeSeconds}, network{latency: 0.25, refusal: 0.15}, seed).flood(1000)
		return got.took / float64(got.refusals)
	})
	wantWithin(t, "seconds for each refusal", slices.Max(each), 0, 1.2)
}

func TestTheEndOfABacklogRisksNoNamedWait(t *testing.T) {
	for name, tc := range map[string]struct {
		hint    float64
		waiting int
		want    bool
	}{
		"the last calls":       {1, 30, true},
		"more calls have come": {1, 31, false},
		"a short wait":         {0.5, 30, false},
		"no wait":              {0, 30, false},
	} {
		l := Learner{Pace: 20, Last: permit.Stamp{Serial: 90}, Estimate: estimate{Hint: tc.hint}, Traits: Traits{Backlog: 120}}
		wantEqual(t, name, l.finishing(Load{Waiting: tc.waiting}), tc.want)
	}
}

func TestEqualWavesAreNotTakenForACap(t *testing.T) {
	w := newWorld(server{rate: 20, burst: 60}, network{latency: 0.883, refusal: 0.043}, 1)
	w.flood(100)
	w.schedule.Learner.Traits.Concurrency.Suspected = 67
	w.now += 60
	w.flood(1)
	wantEqual(t, "suspected cap", w.schedule.Learner.Traits.Concurrency.Suspected, 0)
}

func TestALargeFloodWithNoLimitIsSoonAtFullSpeed(t *testing.T) {
	wantWithin(t, "time", newWorld(server{}, usual, 1).flood(1000).overFloor, 1, 1.53)
}

func TestALimitWithNoBurstRefusesFewCalls(t *testing.T) {
	w := newWorld(server{algorithm: leakyBucket, rate: 7}, network{latency: 0.2, refusal: 0.03, jitter: 0.001}, 1)
	w.flood(200)
	wantWithin(t, "refusals", w.flood(1000).refusals, 0, 30)
}

func TestCallsWithoutAPermitUseUpTheBurst(t *testing.T) {
	s := NewSchedule(Config{})
	s.Learner.Traits.Burst.Saved = 10
	s.TakeUnpaced(epoch, "")
	wantEqual(t, "saved", s.Learner.Traits.Burst.Saved, 9)
}

func TestALearnerThatNoiseHasSlowedFindsOutSoon(t *testing.T) {
	long.Only(t)
	for name, tc := range map[string]struct {
		server          server
		network         network
		calls           int
		median, slowest float64 // seconds
	}{
		"it names a wait, at once": {server{noise: 0.02, hint: wholeSeconds}, network{latency: 0.25}, 1000, 35, 70},
		"a tenth of the calls":     {server{noise: 0.1}, usual, 1000, 15, 60},
		"a tenth, with a wait":     {server{noise: 0.1, hint: wholeSeconds}, usual, 400, 60, 180},
		"a third":                  {server{noise: 0.3}, usual, 1000, 90, 300},
	} {
		times := overSeeds(9, func(seed uint64) float64 { return newWorld(tc.server, tc.network, seed).flood(tc.calls).took })
		wantWithin(t, name+", median", times[len(times)/2], 0, tc.median)
		wantWithin(t, name+", slowest", slices.Max(times), 0, tc.slowest)
	}
}

func TestNoiseThatComesInRunsCostsLittleWhereverItStarts(t *testing.T) {
	times := overSeeds(10, func(seed uint64) float64 {
		inRuns := func(call int) bool { call += 10 * int(seed); return call*call%101 < 10 }
		return newWorld(server{pattern: inRuns}, network{latency: 0.05}, seed).flood(1000).took
	})
	wantWithin(t, "time", slices.Max(times), 0, 50)
}

func TestASlowLimitIsNotTakenForNoise(t *testing.T) {
	for _, hint := range []spelling{unsaid, wholeSeconds} {
		w := newWorld(server{rate: 0.2, burst: 1, hint: hint}, usual, 1)
		wantWithin(t, "refusals", w.flood(100).refusals, 0, 25)
		wantWithin(t, "rate", w.schedule.Belief().Rate, 0.19, 0.21)
	}
}

func TestStallsDoNotPassForALowerLimit(t *testing.T) {
	// A tenth of the time is lost to the stalls, and as much to the pauses after them.
	stalling := network{latency: 0.2, refusal: 0.002, jitter: 0.002, stall: 0.3, stallEvery: 3}
	times := overSeeds(9, func(seed uint64) float64 {
		return newWorld(server{algorithm: leakyBucket, rate: 20}, stalling, seed).flood(800).overFloor
	})
	wantWithin(t, "median", times[len(times)/2], 1, 1.6)
	wantWithin(t, "slowest", slices.Max(times), 1, 2)
}

func TestALargeCapIsNotTakenForARate(t *testing.T) {
	w := newWorld(server{concurrent: 150}, network{latency: 0.5, refusal: 0.05, spread: 0.5}, 1)
	w.flood(5000)
	wantWithin(t, "cap", w.schedule.Belief().Concurrency, 145, 150)
}
