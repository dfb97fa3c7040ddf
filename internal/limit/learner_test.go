package limit

import (
	"encoding/json"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/long"
	"github.com/sluice-actors/sluice/internal/permit"
)

var usual = network{latency: 0.25, refusal: 0.05}

func wantWithin[N int | int64 | float64](t *testing.T, what string, got, least, most N) {
	t.Helper()
	if got < least || got > most {
		t.Errorf("%s: got %v, want %v to %v", what, got, least, most)
	}
}

func wantEqual[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func TestTheBeliefNamesTheLimit(t *testing.T) {
	for name, tc := range map[string]struct {
		server server
		want   Belief
	}{
		"none":        {server{}, Belief{}},
		"bucket":      {server{rate: 30, burst: 60, hint: wholeSeconds}, Belief{Kind: Rate, Rate: 30, Burst: 60}},
		"bare 503":    {server{rate: 30, burst: 60, says503: true}, Belief{Kind: Rate, Rate: 30, Burst: 60}},
		"window":      {server{rate: 30, algorithm: fixedWindow, window: 2, hint: wholeSeconds}, Belief{Kind: Rate, Rate: 30}},
		"concurrency": {server{concurrent: 12}, Belief{Kind: Concurrency, Concurrency: 12}},
		"announced":   {server{rate: 30, burst: 60, announces: wholeSeconds}, Belief{Kind: Announced, Rate: 30, Burst: 60}},
		"noise":       {server{noise: 0.02}, Belief{Kind: Noise}},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(tc.server, network{latency: 0.25, refusal: 0.05, spread: 0.3}, 1)
			w.flood(1000)
			got := w.schedule.Belief()
			wantEqual(t, "kind", got.Kind, tc.want.Kind)
			wantEqual(t, "concurrency", got.Concurrency, tc.want.Concurrency)
			wantWithin(t, "rate", got.Rate, 0.95*tc.want.Rate, 1.05*tc.want.Rate)
			wantWithin(t, "burst", got.Burst, tc.want.Burst-2, tc.want.Burst+2)
		})
	}
}

func TestAnOutageLeavesThePaceAsItWas(t *testing.T) {
	for name, s := range map[string]server{
		"no limit":              {},
		"no limit, with a hint": {hint: wholeSeconds},
		"a rate":                {rate: 50, burst: 100},
		"a cap":                 {concurrent: 10},
	} {
		t.Run(name, func(t *testing.T) {
			s.says503 = true
			w := newWorld(s, usual, 1)
			w.flood(1500)
			before := w.schedule.Belief()

			w.outage = [2]float64{w.now + 61, w.now + 73}
			w.now += 60
			during := w.job(100, 0.2)
			wantWithin(t, "503s taken for faults", during.faults, during.refusals/2, during.refusals)
			after := w.schedule.Belief()
			wantEqual(t, "kind", after.Kind, before.Kind)
			wantWithin(t, "rate", after.Rate, 0.98*before.Rate, 1.02*before.Rate)
			wantWithin(t, "a flood afterwards", w.flood(1500).overFloor, 0.99, 1.1)
		})
	}
}

func TestBare503sThatEaseAreRefusals(t *testing.T) {
	for name, tc := range map[string]struct {
		rate, burst, latency float64
		faults               int
	}{
		"with a burst":    {50, 50, 0.2, 2},
		"without one":     {10, 0, 0.2, 2},
		"calls of 5 s":    {5, 5, 5, 2},
		"a call each 3 s": {1.0 / 3, 0, 0.2, 2},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(server{algorithm: leakyBucket, rate: tc.rate, burst: tc.burst, says503: true}, network{latency: tc.latency, refusal: 0.02}, 1)
			if tc.rate < 1 { // its first pause cannot be told from an outage
				w.flood(5)
			}
			got := w.flood(200)
			wantWithin(t, "503s taken for faults", got.faults, 0, tc.faults)
			wantWithin(t, "time", got.overFloor, 0.99, 1.3)
		})
	}
}

func TestAStrayRefusalCostsNextToNothing(t *testing.T) {
	undisturbed := newWorld(server{}, usual, 1).flood(1000).took
	for _, at := range []float64{0, 0.3, 1, 2, 3} {
		w := newWorld(server{}, usual, 1)
		w.strayAt = []float64{at}
		got := w.flood(1000)
		wantEqual(t, "refusals", got.refusals, 1)
		wantWithin(t, "time", got.took, 0, undisturbed+usual.latency)
	}
}

func TestAFalseBeliefIsOutgrown(t *testing.T) {
	for name, s := range map[string]server{
		"three strays in a row": {strayAt: []float64{0.5, 0.5, 0.5}},
		"one that names a wait": {strayAt: []float64{0.5}, hint: wholeSeconds},
		"a blip of 503s":        {outage: [2]float64{0.5, 0.8}, says503: true},
	} {
		t.Run(name, func(t *testing.T) {
			undisturbed := newWorld(server{}, usual, 1).flood(3000).took
			wantWithin(t, "time", newWorld(s, usual, 1).flood(3000).took, 0, undisturbed+5)
		})
	}
}

func TestLimitsBesideTheSweep(t *testing.T) {
	long.Only(t)
	for name, tc := range map[string]struct {
		server    server
		calls     int
		overFloor float64
		refusals  int
	}{
		"a rival takes a third":      {server{rate: 30, burst: 60, rival: 10, hint: wholeSeconds}, 1000, 1.15, 40},
		"a rival, and no hint":       {server{rate: 30, burst: 60, rival: 10}, 1000, 1.15, 60},
		"a rival, announced":         {server{rate: 30, burst: 60, rival: 10, hint: wholeSeconds, announces: wholeSeconds}, 1000, 1.15, 40},
		"a bucket found empty":       {server{rate: 2, burst: 4, spent: 4, hint: wholeSeconds}, 120, 1.15, 16},
		"a large one found empty":    {server{rate: 50, burst: 200, spent: 200, hint: wholeSeconds}, 2500, 1.15, 85},
		"five a minute":              {server{rate: 5.0 / 60, burst: 5, hint: wholeSeconds}, 100, 1.1, 20},
		"five a minute, and no hint": {server{rate: 5.0 / 60, burst: 5}, 100, 1.15, 30},
		"100 in each minute":         {server{rate: 100.0 / 60, algorithm: fixedWindow, window: 60, hint: wholeSeconds}, 1000, 1.02, 20},
		"a rate and noise":           {server{rate: 30, burst: 60, noise: 0.02}, 2000, 2, 130},
		"a rate and a cap":           {server{rate: 30, burst: 60, concurrent: 12}, 2000, 1.15, 70},
		"noise that names a wait":    {server{noise: 0.02, hint: wholeSeconds}, 1000, 10, 40},
		"an hour's window":           {server{rate: 1, algorithm: fixedWindow, window: 3600, hint: wholeDate, announces: wholeDate}, 9000, 1.01, 5},
		"a bucket of an hour":        {server{rate: 1, burst: 3600, hint: wholeDate, announces: wholeDate}, 4000, 1.05, 5},
		"the same, found empty":      {server{rate: 1, burst: 3600, spent: 3595, announces: wholeDate}, 100, 420, 5},
		"a small fast bucket":        {server{rate: 100, burst: 5, announces: wholeSeconds}, 3000, 2, 100},
	} {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(3) {
				got := newWorld(tc.server, usual, seed).flood(tc.calls)
				t.Logf("%.2f × floor, %d refusals", got.overFloor, got.refusals)
				wantWithin(t, "time", got.overFloor, 0, tc.overFloor)
				wantWithin(t, "refusals", got.refusals, 0, tc.refusals)
			}
		})
	}
}

func TestThePaceDoesNotSinkIfEveryOtherCallIsRefused(t *testing.T) {
	w := newWorld(server{pattern: func(call int) bool { return call%2 == 0 }}, network{latency: 0.05}, 1)
	wantWithin(t, "time", w.flood(100).took, 0, 200)
}

func TestAJobThatFitsAnAllowanceIsNotSpreadOut(t *testing.T) {
	w := newWorld(server{rate: 100.0 / 3600, algorithm: fixedWindow, window: 3600, announces: wholeDate}, usual, 1)
	got := w.flood(100)
	wantWithin(t, "time", got.took, 0, 2*usual.latency+0.01)
	wantEqual(t, "refusals", got.refusals, 0)
}

func TestALimitThatIsNotAnnouncedIsLearnedBesideOneThatIs(t *testing.T) {
	w := newWorld(server{rate: 30, burst: 60, hint: wholeSeconds}, usual, 1)
	w.boasts = 1_000_000
	got := w.flood(1500)
	wantWithin(t, "time", got.overFloor, 0.99, 1.1)
	wantWithin(t, "refusals", got.refusals, 0, 55)
}

func TestARaisedCapIsFollowed(t *testing.T) {
	w := newWorld(server{concurrent: 10}, usual, 1)
	w.flood(500)
	w.concurrent = 40
	wantWithin(t, "time", w.flood(8000).overFloor, 0.99, 1.3)
}

func TestPartialProgressPausesInProportionAndTeachesNoRate(t *testing.T) {
	for _, tc := range []struct {
		partial     float64
		hint, pause time.Duration
	}{
		{0.5, 0, seconds(firstPause / 2)},
		{0.75, 0, seconds(firstPause / 4)},
		{0.5, 3 * time.Second, 3 * time.Second},
	} {
		s, now := NewSchedule(Config{}), epoch
		for range 10 {
			until := s.Record(now, s.Take(now, Load{}), permit.Outcome{Result: permit.Throttled, Partial: tc.partial, After: tc.hint})
			wantEqual(t, "pause", until.Sub(now), tc.pause)
			now = until
		}
		wantEqual(t, "belief", s.Belief(), Belief{})
	}
}

// Outcomes come in any order and say anything, and now and then the state passes
// through a store, or loses its Traits to an earlier release.
func TestAnyOutcomesLeaveAStateThatCanBeStoredAndUsed(t *testing.T) {
	long.Only(t)
	for seed := range uint64(long.Pick(60, 600)) {
		r := rand.New(rand.NewPCG(seed, 0))
		s, now := NewSchedule(Config{}), epoch
		refusing, announcing := pick(r, 0.02, 0.2, 0.9), pick(r, 0, 0, 0.1, 1)
		var open []permit.Stamp
		for step := range 300 {
			now = now.Add(duration(pick(r, 0, 0, 0, 0.001, 0.01, 0.3, 20) * r.Float64()))
			if load := (Load{InFlight: len(open), Waiting: r.IntN(200)}); len(open) == 0 || r.IntN(2) == 0 {
				due := s.ReadyAt(load)
				if due.Sub(now) > 48*time.Hour {
					t.Fatalf("seed %d, step %d: no permit for %v", seed, step, due.Sub(now))
				}
				now = instant.Later(now, due)
				open = append(open, s.Take(now, load))
			} else {
				i := r.IntN(len(open))
				s.Record(now, open[i], randomOutcome(r, refusing, announcing))
				open = append(open[:i], open[i+1:]...)
			}
			if b := s.Belief(); !s.Learner.Sound() || math.IsNaN(b.Rate+b.Pace) || !s.Share(3).Learner.Sound() {
				t.Fatalf("seed %d, step %d: unsound: %+v", seed, step, s.Learner)
			}
			switch r.IntN(100) {
			case 0:
				s.Learner.Traits = Traits{}
			case 1, 2:
				stored, err := json.Marshal(s)
				if s = NewSchedule(Config{}); err != nil || json.Unmarshal(stored, s) != nil {
					t.Fatalf("seed %d, step %d: %v", seed, step, err)
				}
			}
		}
	}
}

func randomOutcome(r *rand.Rand, refusing, announcing float64) (o permit.Outcome) {
	if r.Float64() < refusing {
		o.Result = pick(r, permit.Throttled, permit.Throttled, permit.Faulted, permit.Void)
		o.After, o.Partial = pick(r, 0, 0, time.Second, time.Minute), pick(r, 0, 0, 0, 0.5)
		o.Signals.MaybeLimit, o.Signals.Concurrency = true, r.IntN(20) == 0
	}
	if r.Float64() < announcing {
		o.Signals.Announced, o.Signals.Remaining = true, pick(r, 0, 0, 1, 5, 100, math.MaxInt)
		o.Signals.Limit, o.Signals.Reset = pick(r, 0, 1, 100), pick(r, 0, time.Millisecond, time.Second, time.Hour)
	}
	return o
}
