package limit

import (
	"slices"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
)

func stampAt(serial int64, at float64) permit.Stamp {
	return permit.Stamp{At: timeAt(at), Serial: serial}
}

func TestTheSearchSpacesCallsByWhatItKnows(t *testing.T) {
	quick, slow := new(0.04), new(3.0)
	for name, tc := range map[string]struct {
		search search
		load   Load
		want   float64
	}{
		"the first burst":         {search{window: 4, sent: 3}, Load{3, 500}, 0},
		"a large job awaits it":   {search{window: 4, sent: 4}, Load{4, 500}, roundTrip + arrivalSkew},
		"a window a round trip":   {search{window: 8, sent: 50, latency: quick}, Load{4, 500}, 0.005},
		"slow calls are evidence": {search{window: 8, sent: 50, latency: slow}, Load{40, 500}, 0.025},
		"overdue calls are not":   {search{window: 8, sent: 50, latency: quick}, Load{10, 500}, 0.1},
		"a small job":             {search{window: 4, sent: 4, latency: quick, pressing: 4}, Load{0, 26}, 0.04 / 64},
		"the end of a large one":  {search{window: 8, sent: 90, latency: quick, pressing: 90}, Load{0, 10}, 0.005},
		"a job of unknown size":   {search{window: 4, sent: 4, latency: quick}, Load{}, 0.01},
	} {
		wantEqual(t, name, tc.search.interval(tc.load), seconds(tc.want))
	}
}

func TestTheSearchRisksWhatTheJobCanAfford(t *testing.T) {
	latency := new(0.25)
	for name, tc := range map[string]struct {
		search  search
		waiting int
		growth  float64
	}{
		"no answer yet":        {search{window: 4, sent: 10}, 1000, 0},
		"one flight":           {search{window: 4, sent: 10}, 90, 1},
		"the first calls":      {search{window: 4, sent: 6, latency: latency}, 300, creeping},
		"those of a large job": {search{window: 4, sent: 6, latency: latency}, 1000, mostBoldness},
		"a wide flight":        {search{window: flightRisk, sent: 40}, 60, 0},
		"within the risk":      {search{window: 10, sent: 50, latency: latency}, 250, doubling},
		"beyond it":            {search{window: 12, sent: 50, latency: latency}, 100, creeping},
		"beyond any burst":     {search{window: 30, sent: 150, pressing: 150, latency: latency}, 150, doubling},
		"wider than is in use": {search{window: 300, sent: 900, pressing: 900, latency: latency}, 100, 0},
	} {
		wantEqual(t, name, tc.search.widened(Load{InFlight: 4, Waiting: tc.waiting}), tc.search.window+tc.growth)
	}
}

func TestRefusalsShowALimitOnlyInCloseSuccession(t *testing.T) {
	for name, tc := range map[string]struct {
		serials []int64
		shownBy int64 // 0 if never
	}{
		"one":                      {[]int64{10}, 0},
		"three in a row":           {[]int64{10, 11, 12}, 12},
		"out of order":             {[]int64{12, 10, 11}, 11},
		"every other":              {[]int64{10, 12, 14, 16}, 14},
		"one in twenty":            {[]int64{20, 40, 60, 80, 100, 120}, 0},
		"three in a row, in noise": {[]int64{20, 70, 120, 121, 122}, 0},
		"five in a row, in noise":  {[]int64{20, 70, 120, 121, 122, 123, 124}, 124},
	} {
		var n noise
		var shownBy int64
		for _, serial := range tc.serials {
			if n.refused(stampAt(serial, 0), true) && shownBy == 0 {
				shownBy = serial
			}
		}
		wantEqual(t, name, shownBy, tc.shownBy)
	}
}

func TestNoiseIsForgottenOnceItStops(t *testing.T) {
	var n noise
	n.acquit(0.02)
	wantEqual(t, "present", n.present(), true)
	for range 5 * noiseMemory {
		n.passed()
	}
	wantEqual(t, "state", n, noise{})
}

func TestACapRefusesTheFirstCallBeyondIt(t *testing.T) {
	for name, tc := range map[string]struct {
		beyond int // calls sent beside 18 others before the second refusal
		second episode
		rate   bool
		cap    int
	}{
		"at the same number":     {0, episode{Beside: 16}, false, 16},
		"at about the same":      {0, episode{Beside: 15}, false, 15},
		"at far fewer":           {0, episode{Beside: 9}, false, 0},
		"after many passed":      {40, episode{Beside: 16}, false, 0},
		"against other evidence": {0, episode{Beside: 16}, true, 0},
		"the server says so":     {40, episode{Beside: 9, Capped: true}, true, 9},
	} {
		var c concurrency
		c.suspect(epoch, episode{First: stampAt(50, 0), Beside: 16}, false)
		for i := range tc.beyond {
			c.took(permit.Stamp{Serial: int64(100 + i), Beside: 18}, false)
		}
		tc.second.First = stampAt(int64(100+tc.beyond), 0)
		c.suspect(epoch, tc.second, tc.rate)
		wantEqual(t, name, c.Cap, tc.cap)
	}
}

func TestARefusalUnderACapLowersOrEndsIt(t *testing.T) {
	for name, tc := range map[string]struct {
		beside int
		hint   time.Duration
		cap    int
	}{
		"at the cap":              {16, time.Second, 16},
		"just under":              {15, 0, 15},
		"just under, with a hint": {15, time.Second, 0},
		"far under":               {5, 0, 0},
	} {
		c := concurrency{Cap: 16, Suspected: 16}
		wantEqual(t, name, c.explains(epoch, permit.Stamp{Serial: 500, Beside: tc.beside}, tc.hint), tc.cap > 0)
		wantEqual(t, name, c.Cap, tc.cap)
	}
}

func Test503sAreAnOutageIfNothingIsAccepted(t *testing.T) {
	for name, tc := range map[string]struct {
		accepted     int64 // the serial of a call that passes at 0.5 s, or 0
		again, every float64
		outage       bool
	}{
		"after the pause":             {0, 1, 0, true},
		"too soon to tell":            {0, 0.3, 0, false},
		"a later call passed":         {11, 5, 0, false},
		"an earlier one just did":     {9, 1, 0, false},
		"an earlier one did long ago": {9, 5, 0, true},
		"a slow limit explains it":    {0, 5, 10, false},
	} {
		var o overload
		o.heed(stampAt(10, 0))
		if tc.accepted > 0 {
			o.passed(timeAt(0.5), stampAt(tc.accepted, 0))
		}
		wantEqual(t, name, o.persists(stampAt(20, tc.again), tc.every), tc.outage)
		wantEqual(t, name, o.Limit, !tc.outage)
	}
}

func TestABurstIsSpentAfterARestAndAtAJobsEnd(t *testing.T) {
	f := fit{Low: 20, High: 20, Least: 60, Most: 60}
	for name, tc := range map[string]struct {
		gap     float64
		lull    bool
		waiting int
		atOnce  int
	}{
		"after a rest":             {900, true, 100, 58},
		"under steady demand":      {2, false, 100, 0},
		"on the last calls":        {2, false, 30, 30},
		"with nothing saved":       {0.05, false, 5, 0},
		"on a job of unknown size": {2, false, 0, 0},
	} {
		var b burst
		b.emptied(0.05)
		b.took(f, tc.gap, tc.lull)
		atOnce := 0
		for ; atOnce < tc.waiting && b.interval(f, time.Second, Load{Waiting: tc.waiting - atOnce}) == 0; atOnce++ {
			b.took(f, 0, false)
		}
		wantEqual(t, name, atOnce, tc.atOnce)
	}
}

func TestAnAllowanceCountsTheCallsInFlight(t *testing.T) {
	type answer struct {
		serial             int64
		abreast, remaining int
	}
	for name, tc := range map[string]struct {
		answers []answer
		left    float64 // with ten calls sent
	}{
		"in order":            {[]answer{{1, 0, 49}, {2, 0, 48}}, 40},
		"a stale answer":      {[]answer{{5, 0, 30}, {1, 0, 49}}, 25},
		"the last came first": {[]answer{{10, 9, 49}, {1, 0, 40}}, 40},
		"others have spent":   {[]answer{{1, 0, 49}, {10, 0, 3}}, 3},
	} {
		var a allowance
		for _, got := range tc.answers {
			stamp := permit.Stamp{At: epoch, Serial: got.serial, Abreast: got.abreast}
			a.hear(epoch, stamp, stampAt(10, 0), permit.Signals{Announced: true, Remaining: got.remaining, Reset: time.Minute})
		}
		wantEqual(t, name, a.Left, tc.left)
	}
}

func TestARefillIsToldFromAWindow(t *testing.T) {
	for name, tc := range map[string]struct {
		at        float64 // when the 100th call goes, of 100 in 10 s
		remaining int
		rate      float64
		absent    bool
	}{
		"a bucket":         {1.99, 20, 10, false},
		"a window":         {2, 0, 0, true},
		"too soon to tell": {0.1, 0, 0, false},
		"after the period": {10, 4, 0, false},
	} {
		var r refill
		r.hear(stampAt(1, 0), 99, 100, 10)
		r.hear(stampAt(100, tc.at), tc.remaining, 100, 10)
		wantWithin(t, name, r.Rate, 0.999*tc.rate, 1.001*tc.rate)
		wantEqual(t, name, r.Absent, tc.absent)
	}
}

func TestEachCallGoesAPeriodAfterTheOneAnAllowanceBefore(t *testing.T) {
	for name, times := range map[string][]float64{
		"at once": {0, 0, 0, 0},
		"evenly":  {0, 2.5, 5, 7.5},
		"late":    {0, 8, 8, 9},
	} {
		p, last := period{Seconds: 10, Proven: true}, stampAt(1, 0)
		p.Longest = 10
		p.took(last, false)
		send := func(at time.Time) {
			last = permit.Stamp{At: at, Serial: last.Serial + 1}
			p.took(last, false)
		}
		for _, at := range times[1:] {
			send(timeAt(at))
		}
		for _, before := range times {
			send(p.readyAt(last, len(times)))
			wantWithin(t, name, last.At.Sub(epoch).Seconds(), before+10, times[len(times)-1]+10+2*arrivalSkew)
		}
	}
}

func TestARunProbesAsOftenAsItsRefusalsAreCheap(t *testing.T) {
	deep, shallow := fit{Low: 50, High: 50, Least: 200, Most: 200}, fit{Low: 50, High: 50, Least: 1, Most: 1}
	charging, open := deep, deep
	charging.Charges, open.Low = true, 30
	for name, tc := range map[string]struct {
		outlook       outlook
		pace, horizon float64
	}{
		"a pause is saved up":    {outlook{fit: deep, runs: 2, refusals: 1}, 55, leastHorizon},
		"a pause is lost":        {outlook{fit: shallow, runs: 2, refusals: 1}, 49.5, 67.4},
		"the limit holds":        {outlook{fit: deep, runs: 5, refusals: 1}, 52, 15},
		"it has just fallen":     {outlook{fit: deep, runs: 5, refusals: 1, watched: true}, 55, leastHorizon},
		"many calls are refused": {outlook{fit: charging, runs: 5, refusals: 11, watched: true}, 51.1, 26.2},
		"the rate is open":       {outlook{fit: open, runs: 2, refusals: 1}, 30, 6},
		"and the job is short":   {outlook{fit: open, runs: 2, refusals: 1, waiting: 150}, 50, 0.7},
		"too short for a pause":  {outlook{fit: open, runs: 2, refusals: 1, waiting: 50}, 34.1, 6},
	} {
		tc.outlook.lag, tc.outlook.wait = 0.2, 1
		pace, p := plan(tc.outlook)
		wantWithin(t, name, pace, tc.pace-0.1, tc.pace+0.1)
		wantWithin(t, name, p.Horizon, tc.horizon-0.1, tc.horizon+0.1)
	}
}

func TestALimitIsPutOnTrialIfItForeseesNothingOrSinks(t *testing.T) {
	odd, foreseen := episode{Odd: true, Refusals: 1, Yield: 30}, episode{Refusals: 1, Yield: 30}
	for name, tc := range map[string]struct {
		doubt    doubt
		episodes []episode
		rate     float64
		trialBy  int // 0 if never
	}{
		"one that has never shown": {doubt{}, []episode{foreseen, odd}, 30, 2},
		"one that has":             {doubt{Shown: true}, slices.Repeat([]episode{odd}, 9), 30, oddRuns},
		"it has stood a trial":     {doubt{Shown: true, Trials: 1}, slices.Repeat([]episode{odd}, 12), 30, 2 * oddRuns},
		"it halves":                {doubt{Shown: true, Best: 30}, []episode{odd, odd, odd, foreseen, foreseen, odd}, 15, 0},
		"it sinks":                 {doubt{Shown: true, Best: 30, Trials: mostTrials}, []episode{foreseen}, 9, 1},
	} {
		trialBy := 1 + slices.IndexFunc(tc.episodes, func(e episode) bool { return tc.doubt.review(e, tc.rate, false) })
		wantEqual(t, name, trialBy, tc.trialBy)
	}
}

func TestRefusalsThatWereHeldUpAreExcused(t *testing.T) {
	one, many := fit{Low: 20, High: 20, Least: 1, Most: 1}, fit{Low: 20, High: 20, Least: 40, Most: 40}
	for name, tc := range map[string]struct {
		stall   stall
		fit     fit
		slowest float64
		calls   int64
		want    bool
	}{
		"a stall":                  {stall{Quickest: 0.01}, one, 0.3, 50, true},
		"the usual time":           {stall{Quickest: 0.2}, one, 0.3, 50, false},
		"the burst would cover it": {stall{Quickest: 0.01}, many, 0.3, 50, false},
		"another stall":            {stall{Quickest: 0.01, Excused: true}, one, 0.3, 50, true},
		"refusals have slowed":     {stall{Quickest: 0.01, Excused: true}, one, 0.3, 1, false},
	} {
		e := episode{Was: run{Pace: 20}, Pace: 20, Slowest: tc.slowest, Calls: tc.calls}
		wantEqual(t, name, tc.stall.excuses(e, tc.fit), tc.want)
	}
}

func TestOneOddResetDoesNotLengthenAPeriod(t *testing.T) {
	var p period
	for i, step := range []struct{ reset, want float64 }{{1, 1}, {2, 1}, {1, 1}, {2, 2}} {
		if p.hear(permit.Stamp{}, step.reset, 0.1); p.Seconds != step.want {
			t.Errorf("after reset %d: a period of %v s, want %v", i, p.Seconds, step.want)
		}
	}
}

func TestACapThatWasDroppedByLuckIsBelievedAgainAtItsNextRefusal(t *testing.T) {
	c, trial := concurrency{Suspected: 2, Cap: 2, Trial: 9, Raises: capRaises - 1}, permit.Stamp{Serial: 9}
	wantEqual(t, "dropped", c.passed(epoch, trial, trial), true)
	c.suspect(epoch, episode{First: permit.Stamp{Serial: 11}, Beside: 2}, false)
	wantEqual(t, "cap", c.Cap, 2)

	c.Trial = trial.Serial
	c.passed(epoch, trial, trial)
	c.suspect(epoch, episode{First: permit.Stamp{Serial: 21}, Beside: 2}, false)
	wantEqual(t, "cap after a second drop, which is no luck", c.Cap, 0)
}

func TestPermitsThatAnEarlierReleaseHeldAreNoSignOfNoise(t *testing.T) {
	e := episode{First: permit.Stamp{Serial: 100}, Refusals: 1, Calls: 99, Hint: 1, Pace: 140, Was: run{Rate: 50}}
	l := Learner{Pace: 50, Cut: 120, Last: permit.Stamp{At: epoch, Serial: 120}}
	wantEqual(t, "strayed", l.strayed(epoch.Add(time.Second), e), true)
	l.Restore(Traits{Episode: e})
	wantEqual(t, "strayed beside an earlier release", l.strayed(epoch.Add(time.Second), l.Traits.Episode), false)
}
