package limit

import (
	"cmp"
	"math"

	"github.com/sluice-actors/sluice/internal/permit"
)

// The figures that lead from one run to the next, in seconds and calls.
const (
	// steepPace is where a steep run starts: at the slow end of what APIs allow.
	steepPace = 3.0
	// A run starts at no less than a mostFall-th of the rate that was believed, as
	// somebody else may have used up the limit for a moment. If calls were not
	// even pressing on the pace, it starts at twice that. After the search it
	// starts at no less than blindPace, or as many calls for each wait that is named.
	mostFall  = 4
	blindPace = 1.5
	// Refusals that have gone on for longestSpell are a limit, however slow.
	longestSpell = 45.0
	// stepDown is what is left of the pace when not one call has got through.
	stepDown = 0.85

	// A run that is shorter than its pause may only have spent what that saved up,
	// however well a faster limit explains it. After shortToDoubt of them, the next
	// starts at what they came to, which loses nothing.
	shortToDoubt = 2

	// A refusal is early within earlyShare of the horizon, when the pace has
	// risen by half a percent.
	earlyShare = 0.25
	// An early refusal lowers the pace by firstFall, and each one after it by twice
	// as much. By the fallsToDoubt-th the pace has fallen by 40% without easing
	// them, so they are noise. It takes one more if a limit that has halved would
	// still explain them.
	firstFall    = 0.03
	fallsToDoubt = 5
)

// endRun takes in the run that an episode has ended, and plans the next.
func (l *Learner) endRun(e *episode) {
	m := &l.Traits.Model
	if m.Anchor != l.Anchor.Serial { // an earlier release has ended a run since
		*m = model{}
	}
	e.Pace, e.Floor = l.fastest(e.First), min(l.Pace, l.Estimate.Rate)/mostFall
	e.Believed = l.Estimate.Rate
	e.Early = l.Estimate.Runs > 1 && l.Probe.Age < earlyShare*l.Probe.Horizon
	switch {
	case l.searching():
		e.Floor = blindPace / max(1, e.Hint)
	case l.Traits.Noise.Share > 0 && e.accepted() > 0: // slowing down has failed before
		e.Floor = max(e.Floor, l.Steady*stepDown)
	case !l.Pressed:
		e.Floor *= 2
	}
	if l.countShort(*e) >= shortToDoubt {
		accepted := max(e.Calls, e.First.Serial-l.Anchor.Serial-l.Wasted-1)
		e.Yield = float64(accepted) / max(e.First.At.Sub(l.Anchor.At).Seconds(), timerGrain)
		if !m.Proven || m.Fit.Least <= float64(e.Calls) { // the fit rests on such runs
			*m = model{Wasted: m.Wasted}
		}
	}
	m.ended(append(l.Marks, l.Last), e.First, l.Wasted-(e.Refusals-1))
	l.Estimate.Runs, l.Estimate.Hint = l.Estimate.Runs+1, max(e.Hint, l.Estimate.Hint/2)
	l.Anchor, l.Wasted = e.First, e.Refusals-1
	l.replan(*e)
}

// countShort returns how many runs in a row, up to the one that an episode has
// ended, were shorter than the pause before them.
func (l *Learner) countShort(e episode) int {
	began := l.Marks[0].At
	pressed := l.Pressed && began.Sub(l.PausedUntil).Seconds() < firstAnswer && !l.Traits.Burst.Wave
	if l.Traits.Short++; l.searching() || !pressed || e.First.At.Sub(began) >= began.Sub(l.Anchor.At) {
		l.Traits.Short = 0
	}
	return l.Traits.Short
}

// fastest returns the highest rate that a limit can have if it refused a call.
func (l *Learner) fastest(refused permit.Stamp) float64 {
	if !l.searching() && !l.Traits.Burst.Spending {
		return l.Pace
	}
	most, shortest := 1/max(l.Gap, 1/mostPace), arrivalSkew
	if l.searching() && l.search().trip() < timerGrain {
		// Calls that come back at once are not spaced, so they show a burst and no
		// rate. Any rate would explain them, and the next run would flood again.
		most, shortest = leastPace, roundTrip
	}
	for _, mark := range l.Marks {
		most = max(most, float64(refused.Serial-mark.Serial)/max(refused.At.Sub(mark.At).Seconds(), shortest))
	}
	return min(max(most, leastPace), mostPace)
}

// startSteeply follows a refusal in the first burst, which shows that the bucket
// is small but not how fast it fills. So the search goes on, as a steep run.
func (l *Learner) startSteeply(e episode) {
	l.Pace, l.Probe = steepPace, probe{Horizon: steepFold, Fold: steepFold}
	l.Estimate = estimate{Runs: 1, Hint: e.Hint}
	l.Estimate.set(fit{Low: leastPace, High: mostPace}, l.Pace)
	l.Steady, l.Anchor, l.Wasted = l.Pace, e.First, e.Refusals-1
}

// replan plans the next run by the limits that explain the runs so far.
func (l *Learner) replan(e episode) {
	m := &l.Traits.Model
	m.refit(e.Pace)
	pace, next := plan(m.outlook(), e, max(l.Estimate.Hint, leastPause))
	if e.Yield > 0 && e.Yield < pace {
		pace, next.Horizon = e.Yield, max(leastHorizon/2, leastCalls/e.Yield)
	}
	if pace < e.Floor {
		pace, next.Horizon = e.Floor, briskHorizon(e.Floor)
	}
	if lasted := m.History.last().At - m.History.Nodes[0].At; pace < blindPace && l.Estimate.Hint == 0 && lasted < longestSpell {
		// A spell of refusals for any reason looks like a slow limit. So a slow pace
		// that no server has asked for is kept for no more calls than have shown it.
		next.Horizon = min(next.Horizon, max(1, m.outlook().backing-provingRuns)/pace)
	}
	l.Pace, l.Probe = min(max(pace, leastPace), mostPace), next
	l.PausedUntil = later(l.PausedUntil, m.resumeAt())
	l.Estimate.set(m.Fit, max(cmp.Or(e.Yield, m.Fit.rate()), e.Floor, leastPace))
	l.Traits.Burst.emptied(e.Lag)
}

// stepDownIfEarly slows down ever more while runs end before they have begun to
// probe, or where no limit would end them. A limit then stops refusing. If the refusals go on, they are noise.
func (l *Learner) stepDownIfEarly(e episode) {
	if l.Estimate.Runs < provingRuns { // to fall from a first guess says nothing of noise
		l.Falls, l.Steady = 0, l.Estimate.Rate
	}
	// A named wait accounts for a rate of about a call for each.
	sinking := e.Calls <= firstBurst && l.Estimate.Rate < stepDown*e.Believed && l.Estimate.Rate*e.Hint < halfCall
	if m := &l.Traits.Model; !e.Early && !sinking && (!m.Changed || m.Proven) {
		if m.Proven && !m.Changed {
			l.Traits.Noise.explained()
		}
		if l.Falls = max(0, l.Falls-1); l.Falls == 0 {
			l.Steady = l.Estimate.Rate
		}
		return
	}
	if l.Falls = max(l.Falls, 0) + 1; l.Falls < fallsToDoubt || l.Falls == fallsToDoubt && e.Pace > l.Steady/2 {
		l.Pace = max(min(l.Pace, e.Pace*(1-firstFall*math.Exp2(float64(l.Falls-1)))), leastPace)
		return
	}
	l.Traits.Noise.acquit(float64(e.Refusals) / float64(e.Calls+e.Refusals))
	l.Falls, l.Pace = 0, min(max(l.Pace, l.Steady), mostPace)
	l.Traits.Model, l.Traits.Short, l.Estimate.Rate = model{Wasted: l.Wasted}, 0, l.Pace
	l.Probe.Horizon = briskHorizon(l.Pace)
}

// finishing reports whether a backlog is so near its end that a higher pace would
// save less time than the named wait that it risks. Calls that have come since the
// run began show that the demand goes on.
func (l *Learner) finishing(load Load) bool {
	const waits = 2 // a probe saves half of the time that is left, at best
	waiting := int64(load.Waiting)
	return waiting > 0 && l.Last.Serial+waiting <= l.Traits.Backlog && float64(waiting)/l.Pace < waits*l.Estimate.Hint
}

// quicken raises the pace after a call that had to wait for it.
func (l *Learner) quicken() {
	if t := &l.Traits; t.Burst.outgrown(t.Model.Fit, l.Pace) {
		l.Probe.outgrown(l.Estimate.Runs < provingRuns || t.Noise.present())
	}
	l.Pace = min(l.Pace*l.Probe.advance(1/l.Pace), mostPace)
}
