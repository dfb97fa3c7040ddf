package limit

import (
	"slices"
	"testing"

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
	s, now := w.schedule, instant(w.now)
	call := func(result permit.Result) {
		now = later(now, s.ReadyAt(Load{Waiting: 100}))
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

func TestALimitThatHalvesIsNotTakenForNoise(t *testing.T) {
	l := Learner{Pace: 3.7, Steady: 6, Falls: fallsToDoubt - 1, Estimate: estimate{Runs: fallsToDoubt + provingRuns}}
	l.stepDownIfEarly(episode{Early: true, Pace: 3.7, Calls: 4, Refusals: 1})
	wantWithin(t, "pace", l.Pace, 1, 3)
	l.stepDownIfEarly(episode{Early: true, Pace: l.Pace, Calls: 4, Refusals: 1})
	wantEqual(t, "pace once that has not helped either", l.Pace, 6)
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
	wantWithin(t, "time", newWorld(server{}, usual, 1).flood(1000).overFloor, 1, 1.6)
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
