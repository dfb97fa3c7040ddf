package limit

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
)

// The figures of the learner, in seconds and calls. They were fitted over many
// random limits, and docs/quota.md says what each is for.
const (
	// Before the first refusal.
	firstBurst   = 4    // permits that need no spacing
	firstWindow  = 5.0  // calls a round trip
	searchGrowth = 2.1  // e-folds of the window a second
	blindGrowth  = 0.25 // the same, while no call has been answered

	// After a refusal.
	firstPause = 0.7  // without a hint, long enough to measure what accrues
	leastPause = 0.1  // without a hint, later on
	mostPause  = 30.0 // without a hint, when nothing gets through
	blindPace  = 2.0  // when the first refusal has shown nothing
	leastRun   = 0.03 // in seconds' worth of calls; a shorter one is not measured
	mostStep   = 1.35 // from one permit to the next

	fallsToDoubt = 5 // estimates, each well below the one before

	leastPace, mostPace = 1.0 / 3600, 1e6

	// forgetAfter without a refusal, a limit is no longer what holds calls back.
	forgetAfter = 10 * time.Minute
	maxMarks    = 48
)

// Learner finds a rate limit from the calls that it refuses. It reads no clock.
//
// It starts by searching: the pace grows exponentially. From the first refusal
// on it works in runs. A run starts after a pause, near the estimated limit, and
// probes ever faster until a refusal ends it. The calls of that run give the next
// estimate. The pace only grows while calls are waiting for it.
//
// Its exported fields are part of the stored format.
type Learner struct {
	// Trusting skips the search, because a ceiling is configured.
	Trusting bool `json:"-"`

	Last        permit.Stamp `json:"last,omitzero"` // the latest permit
	Gap         float64      `json:"gap,omitempty"` // before it
	Pressed     bool         `json:"pressed,omitempty"`
	PausedUntil time.Time    `json:"paused_until,omitzero"`
	Latency     *float64     `json:"latency,omitempty"` // smoothed; nil before any answer
	Window      float64      `json:"window,omitempty"`  // while searching; 0 means firstWindow

	// The present run. Pace is 0 while searching.
	Pace  float64        `json:"pace,omitempty"`
	Probe probe          `json:"probe,omitzero"`
	Marks []permit.Stamp `json:"marks,omitempty"` // a sample of its permits

	// Anchor is the refused permit that ended the last run with any success.
	// Wasted counts the permits since that were refused or not used.
	Anchor permit.Stamp `json:"anchor,omitzero"`
	Wasted int64        `json:"wasted,omitempty"`
	// Cut is the last permit given before the latest pause. Refusals up to it
	// belong to the same episode, and change nothing more.
	Cut int64 `json:"cut,omitempty"`

	// Steady is the estimate before its latest Falls.
	Steady float64 `json:"steady,omitempty"`
	Falls  int     `json:"falls,omitempty"`

	Estimate estimate `json:"estimate,omitzero"`
}

func (l *Learner) Searching() bool { return l.Pace == 0 }

func (l *Learner) window() float64 { return max(l.Window, firstWindow) }

// Interval is the spacing of permits with that many calls under way.
func (l *Learner) Interval(load Load) time.Duration {
	switch {
	case !l.Searching():
		return seconds(1 / l.Pace)
	case l.Trusting || l.Last.Serial < firstBurst:
		return 0
	case l.Latency == nil || float64(load.InFlight) >= l.window():
		return seconds(1 / l.window()) // calls that hang must not stop the search
	case *l.Latency < 0.001:
		return 0 // finer than a timer, and the window is bound enough
	}
	return seconds(min(*l.Latency, 1) / l.window())
}

func (l *Learner) ReadyAt(load Load) time.Time {
	if l.Last.At.IsZero() {
		return l.PausedUntil
	}
	return later(l.PausedUntil, l.Last.At.Add(l.Interval(load)))
}

func (l *Learner) Take(at time.Time, load Load) permit.Stamp {
	if !l.Searching() && at.Sub(l.PausedUntil) > max(forgetAfter, seconds(100/l.Pace)) {
		*l = Learner{Trusting: l.Trusting, Last: l.Last, Latency: l.Latency, Cut: l.Last.Serial}
	}
	interval, gap := l.Interval(load), at.Sub(l.Last.At)
	waited := gap <= 2*interval+time.Millisecond
	l.Pressed = waited || at.Sub(l.PausedUntil) <= interval
	l.Gap, l.Last = max(0, gap.Seconds()), permit.Stamp{At: at, Serial: l.Last.Serial + 1}

	switch {
	case !waited:
	case !l.Searching():
		l.Pace = min(l.Pace*l.Probe.advance(interval.Seconds()), mostPace)
	case l.Latency == nil:
		l.Window = min(l.window()+blindGrowth, mostPace)
	default:
		l.Window = min(l.window()+searchGrowth*min(*l.Latency, 1), mostPace)
	}
	l.mark()
	return l.Last
}

// mark samples the latest permit, more thinly as the run grows long.
func (l *Learner) mark() {
	if n := len(l.Marks); n >= 2 && l.Last.At.Sub(l.Marks[n-1].At).Seconds() <= 0.02+0.03*l.Probe.Age {
		return
	}
	if len(l.Marks) >= maxMarks { // drop every other one of the older half
		for i := 1; i <= maxMarks/4; i++ {
			l.Marks = slices.Delete(l.Marks, i, i+1)
		}
	}
	l.Marks = append(l.Marks, l.Last)
}

func (l *Learner) Answered(latency time.Duration) {
	sample := max(0, latency.Seconds())
	if l.Latency == nil {
		l.Latency = new(sample)
		return
	}
	*l.Latency += (sample - *l.Latency) / 8
}

func (l *Learner) Unused(permits int) { l.Wasted += int64(permits) }

// Refused takes in that the API refused the call of stamp, and named the given
// wait or 0.
func (l *Learner) Refused(now time.Time, stamp permit.Stamp, hint time.Duration) {
	if hint > 0 {
		l.PausedUntil = later(l.PausedUntil, now.Add(hint))
	}
	if stamp.Serial <= firstBurst && l.Cut == 0 || stamp.Serial <= min(l.Cut, firstBurst) && l.Estimate.Runs == 1 {
		l.refusedAtOnce(now, stamp, hint)
		return
	}
	if stamp.Serial <= l.Cut {
		l.Wasted++
		return
	}
	l.Cut = l.Last.Serial

	pause := leastPause
	ended := run{marks: l.Marks, end: stamp, gap: l.Gap, accepted: float64(stamp.Serial - l.Anchor.Serial - l.Wasted - 1)}
	switch {
	case l.Searching():
		l.restart(ended, now, hint)
		pause = firstPause
	case ended.accepted < max(1, leastRun*l.Estimate.Rate):
		// Next to nothing gets through, which says little about the rate: wait longer.
		l.Wasted++
		l.Pace = max(0.85*l.Pace, min(l.Pace, l.Estimate.Rate/2))
		pause = max(pause, 0.75*stamp.At.Sub(l.Anchor.At).Seconds())
	default:
		ended.sinceAnchor = max(stamp.At.Sub(l.Anchor.At).Seconds(), 1/mostPace)
		l.restart(ended, now, hint)
	}
	l.Marks, l.Probe.Age = nil, 0
	if hint <= 0 {
		l.PausedUntil = later(l.PausedUntil, now.Add(seconds(min(max(pause, 1.5/l.Pace), mostPause))))
	}
}

// refusedAtOnce handles a refusal in the first burst, which shows that the
// bucket is small but not how fast it fills. Those calls race each other, so only
// the number refused means anything, and each refusal revises the plan.
func (l *Learner) refusedAtOnce(now time.Time, stamp permit.Stamp, hint time.Duration) {
	refusals := int64(1)
	if l.Cut > 0 {
		refusals = l.Wasted + 2
	}
	l.Cut = max(l.Cut, l.Last.Serial)
	accepted := max(1, min(l.Cut, firstBurst)-refusals)
	burst := run{marks: []permit.Stamp{{At: stamp.At, Serial: 1}}, end: permit.Stamp{At: stamp.At, Serial: accepted + 1}}

	l.Estimate = estimate{}
	l.Estimate.update(burst, hint.Seconds(), 0)
	l.Pace = blindPace * float64(accepted)
	l.Steady, l.Estimate.Rate = l.Pace, l.Pace
	l.Probe = probe{Horizon: 1, Fold: 0.25*float64(1+accepted) + lagCaution*lagOf(stamp, now)}
	l.Anchor, l.Wasted, l.Marks = burst.end, refusals-1, nil
	if hint <= 0 {
		l.PausedUntil = later(l.PausedUntil, now.Add(seconds(firstPause)))
	}
}

// restart plans the run that follows the one that has ended.
func (l *Learner) restart(ended run, now time.Time, hint time.Duration) {
	previous, believed, lag := l.Pace, l.Estimate.Rate, lagOf(ended.end, now)
	l.Pace, l.Probe = plan(l.Estimate.update(ended, hint.Seconds(), lag), hint.Seconds(), lag)
	l.Anchor, l.Wasted = ended.end, 0

	if !l.Pressed {
		// The refusal of a call that was not pushing the pace is poor evidence:
		// perhaps somebody else has used up the limit.
		l.distrust(cmp.Or(previous/2, blindPace))
	}
	if slowerThanAsked := l.Estimate.Rate*hint.Seconds() < 0.5; l.Estimate.Rate < 0.85*believed && slowerThanAsked {
		l.Falls++
	} else if l.Falls = max(0, l.Falls-1); l.Falls == 0 {
		l.Steady = l.Estimate.Rate
	}
	if l.Falls >= fallsToDoubt {
		// A limit is found within a few runs. If slowing down never helps, the
		// refusals are not about our rate, and following them would end all calls.
		l.Falls = 0
		l.distrust(l.Steady)
	}
	l.Pace = min(max(l.Pace, leastPace), mostPace)
}

// distrust drops an estimate that is below pace, and probes briskly from there.
func (l *Learner) distrust(pace float64) {
	if l.Pace < pace {
		l.Pace, l.Probe.Horizon, l.Estimate = pace, max(1, 2/pace), estimate{Rate: pace}
	}
}

// lagOf returns how much longer than a quick answer a refusal took. While it
// travels more calls go out to be refused, so the next run must probe with care.
func lagOf(refused permit.Stamp, now time.Time) float64 {
	return max(0, now.Sub(refused.At).Seconds()-0.02)
}

// Share returns a learner for one of that many processes to go on with alone.
func (l *Learner) Share(processes float64) Learner {
	alone := Learner{Trusting: l.Trusting, Latency: l.Latency, Window: l.Window / processes}
	if !l.Searching() {
		alone.Pace = max(min(l.Pace, max(l.Estimate.Rate, l.Pace/2))/processes, leastPace)
		alone.Probe = probe{Horizon: settledHorizon + wasteHorizon, Fold: leastFold}
	}
	return alone
}

// Sound reports whether a learner that was read from a store can be used.
func (l *Learner) Sound() bool {
	positive := func(f float64) bool { return f > 0 && !math.IsInf(f, 0) }
	running := l.Pace >= leastPace && l.Pace <= mostPace && positive(l.Probe.Horizon) && positive(l.Probe.Fold)
	return (l.Searching() || running) && l.Estimate.sound()
}

func (l *Learner) belief() Belief {
	if l.Searching() {
		return Belief{}
	}
	return Belief{Kind: Rate, Pace: l.Pace, Rate: l.Estimate.Rate}
}

func (l *Learner) shift(d time.Duration) {
	shift(d, &l.Last.At, &l.PausedUntil, &l.Anchor.At)
	for i := range l.Marks {
		shift(d, &l.Marks[i].At)
	}
}

func (l *Learner) forget() {
	*l = Learner{Trusting: l.Trusting, Last: l.Last, Latency: l.Latency, Window: l.Window, Cut: l.Last.Serial}
}
