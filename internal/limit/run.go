package limit

import (
	"math"

	"github.com/sluice-actors/sluice/internal/instant"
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
	// stepDown is what is left of the pace when not one call has got through.
	stepDown = 0.85
	// After mostShuts such episodes in a row, more are not worth a fit.
	mostShuts = 4

	// A refusal is early within earlyShare of the horizon, when the pace has
	// risen by half a percent.
	earlyShare = 0.25
	// It lowers the pace by firstFall, and each one after it by twice as much as the
	// one before, up to mostFalls of them.
	firstFall, mostFalls = 0.03, 4
)

// endRun takes in the run that an episode has ended, and plans the next.
func (l *Learner) endRun(e *episode) {
	m := &l.Traits.Model
	if m.Anchor != l.Anchor.Serial { // an earlier release has ended a run since
		m.disregard(l.Marks[0].Serial)
	}
	e.Pace, e.Floor = l.fastest(e.First, e.Unpaced), min(l.Pace, l.Estimate.Rate)/mostFall
	e.Early = l.Estimate.Runs > 1 && !e.Unpaced && l.Probe.Age < earlyShare*l.Probe.Horizon && l.Pace < mostStep*l.Estimate.Rate
	switch {
	case l.searching():
		e.Floor = blindPace / max(1, e.Hint)
	case !l.Pressed:
		e.Floor *= 2
	}
	if !l.searching() {
		e.Yield = float64(e.Calls) / max(e.First.At.Sub(l.Anchor.At).Seconds(), timerGrain)
	}
	m.ended(e.First.Serial)
	l.Estimate.Runs, l.Estimate.Hint = l.Estimate.Runs+1, max(e.Hint, l.Estimate.Hint/2)
	l.Anchor, l.Wasted = e.First, e.Refusals-1
	// The fate of the later calls is not known yet, so this plan is for the pause only.
	known := *m
	if i, _ := m.History.index(e.Last.Serial + 1); i > 0 {
		known.History.Nodes = m.History.Nodes[:i]
		l.replan(&known, *e, 0)
	}
}

// fastest returns the highest rate that a limit can have if it refused a call.
func (l *Learner) fastest(refused permit.Stamp, unpaced bool) float64 {
	if !l.searching() && !l.Traits.Burst.Spending && !unpaced {
		return l.Pace
	}
	most, shortest := 1/max(l.Gap, 1/mostPace), arrivalSkew
	if l.searching() && !l.search().spaced() {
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
	l.Traits.Model.ended(e.First.Serial)
}

// replan plans the next run by the limits that explain the runs so far.
func (l *Learner) replan(m *model, e episode, waiting int) {
	m.Shut = max(m.Shut, l.Estimate.Hint)
	if m.Fit.measured() && m.Fit.Least >= 2 { // the run may have been faster before its end
		e.Pace = max(e.Pace, m.Fit.High)
	}
	m.refit(e.Pace)
	o := m.outlook()
	o.refusals, o.lag, o.hint, o.wait, o.waiting = float64(e.Refusals), e.Lag, e.Hint, max(l.Estimate.Hint, leastPause), float64(waiting)
	pace, next := plan(o)
	if pace < e.Floor {
		pace, next.Horizon = e.Floor, briskHorizon(e.Floor)
	}
	l.Pace, l.Probe = min(max(pace, leastPace), mostPace), next
	l.PausedUntil = instant.Later(l.PausedUntil, m.resumeAt())
	l.Estimate.set(m.Fit, max(m.Fit.rate(), e.Floor, leastPace))
	l.Traits.Burst.emptied(e.Lag)
}

// replanShut follows an episode that began with the first call after a pause. That
// may narrow the fit, but it lowers the pace no more than a step.
func (l *Learner) replanShut(e episode, waiting int) {
	m := l.Traits.Model
	e.Pace, e.Floor = max(m.Fit.High, l.Pace), l.Pace/mostFall
	if l.Traits.Model.Shuts++; m.Shuts < mostShuts {
		if m.refit(e.Pace); !m.Changed && m.Fit.measured() && m.Fit.High >= l.Pace {
			l.replan(&l.Traits.Model, e, waiting)
			return
		}
	}
	l.Probe.Horizon = min(l.Probe.Horizon, max(leastHorizon, leastCalls/l.Pace))
}

// stepDownIfEarly slows down ever more while runs end before they have begun to
// probe, or where no limit would end them.
func (l *Learner) stepDownIfEarly(e episode) {
	if m := &l.Traits.Model; l.Traits.Doubt.Trial || !e.Early && (!m.Changed || m.Proven) {
		if l.Falls = max(0, l.Falls-1); l.Falls == 0 {
			l.Steady = l.Estimate.Rate
		}
		return
	}
	l.Falls = min(max(l.Falls, 0)+1, mostFalls)
	l.Pace = max(min(l.Pace, e.Pace*(1-firstFall*math.Exp2(float64(l.Falls-1)))), leastPace)
}

// planWave starts the probe again after a rest, so that it does not creep up from
// wave to wave. A rate that is still open would cost every wave time, so this one
// measures it.
func (l *Learner) planWave(load Load) {
	t, f := &l.Traits, l.Traits.Model.Fit
	if t.Backlog = l.Last.Serial + int64(load.Waiting); l.Probe.Age > 0 || l.Pressed {
		t.Waves++
	}
	l.Pace, l.Probe.Age = min(l.Pace, l.Estimate.Rate), 0
	switch {
	case f.High < (1+overshoot)*f.Low:
		l.Pace, l.Probe.Horizon = f.Low, max(l.Probe.Horizon, leastHorizon)
	case f.found():
		l.Pace = min(f.High, f.Low+burstRisk/max(t.Burst.Lag, roundTrip/10))
		l.Probe.Horizon, t.Backlog = briskHorizon(f.High), 0
	}
	l.Pace = min(max(l.Pace, leastPace), mostPace)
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
func (l *Learner) quicken(load Load) {
	t, f, most := &l.Traits, l.Traits.Model.Fit, mostPace
	switch overdrawn := t.Burst.overdrawn(f, l.Pace); {
	case t.Doubt.passes(f, overdrawn, max(l.Estimate.Hint, leastPause)):
		l.acquit()
		return
	case f.found() && overdrawn > overdraft:
		l.Probe.outgrown(l.Estimate.Runs < provingRuns || t.Noise.present())
	case t.Doubt.Trial:
	case l.proving():
		return
	case l.finishing(load):
		if f.Least > 0 && f.narrow() {
			l.Pace = max(min(l.Pace, f.Low), leastPace)
		}
		return
	case l.Estimate.Runs == 1 && float64(t.Concurrency.Suspected) >= f.Least: // it may as well be a cap
	case f.Least > 0 && f.measured(): // no more is needed to find the bucket empty
		most = min(most, max(l.Pace, f.High+max(overshoot*f.High, 1/max(t.Burst.Lag, timerGrain))))
	}
	l.Pace = min(l.Pace*l.Probe.advance(1/l.Pace), most)
}
