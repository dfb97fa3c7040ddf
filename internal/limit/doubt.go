package limit

import "math"

// The figures with which a limit is doubted, in runs and calls.
const (
	// A limit is put on trial after oddRuns that it did not foresee, which is more than
	// a change spoils. That doubles with each trial that it stands, mostTrials times.
	oddRuns, mostTrials = 5, 5
	// It is also put on trial whenever its rate has sunk to a sunkPart-th, and that trial
	// and those after it sit out sunkRefusals more.
	sunkPart, sunkRefusals = 3, 2

	// A trial goes trialRisk calls faster than the limit in the time that a refusal
	// takes. It ends the belief once trialCalls more have passed than that allows, and
	// as many as other clients may have left over by chance.
	trialRisk, trialCalls = 2, 3
	// That is chanceMargin times the square root of what the limit allows in a pause.
	chanceMargin = 1.5
)

// doubt finds out whether slowing down has helped at all.
//
// Some limit explains any few refusals, and under noise each is lower than the one
// before. But a limit that has just refused a call has next to nothing left, and
// noise lets most calls pass at any pace. So one fast run tells them apart.
type doubt struct {
	// Shown is set once refusals have come close together, or have ended a trial.
	Shown bool `json:"shown,omitempty"`
	// Odd counts the odd runs since the last trial, and Best is the highest rate.
	Odd  int     `json:"odd,omitempty"`
	Best float64 `json:"best,omitempty"`
	// Trials counts those that the limit has stood, and Sunk how often its rate has.
	Trials int `json:"trials,omitempty"`
	Sunk   int `json:"sunk,omitempty"`
	// Trial is set during one, and Spare is how many more refusals that sits out.
	Trial bool `json:"trial,omitempty"`
	Spare int  `json:"spare,omitempty"`
}

// review takes in an episode and the rate after it, and reports whether a trial is due.
// One odd run is enough if the limit has never shown, or a trial has shown noise before.
func (d *doubt) review(e episode, rate float64, noisy bool) bool {
	d.Shown = d.Shown || e.Refusals > max(1, e.accepted()) && !d.Trial || d.Trial && !e.Odd
	switch {
	case d.Trial && (!e.Odd || d.Shown):
		d.Trials = min(d.Trials+1, mostTrials)
	case !e.Odd: // noise ends a run where it was foreseen less often than not
		d.Odd = max(0, d.Odd-2)
	case !d.Shown || noisy:
		d.Odd += oddRuns
	default:
		d.Odd++
	}
	sunk := rate < d.Best/sunkPart
	if sunk {
		d.Sunk++
	}
	if d.Trial, d.Best = sunk || d.Odd >= oddRuns<<d.Trials, max(d.Best, min(rate, e.Yield)); d.Trial {
		d.Odd, d.Best, d.Spare = 0, min(rate, d.Best), sunkRefusals*d.Sunk
		if e.Hint == 0 { // such refusals cost no time
			d.Spare += sunkRefusals
		}
	}
	return d.Trial
}

// sitsOut takes in a refusal during a trial, and reports whether the trial goes on.
func (d *doubt) sitsOut() bool {
	d.Spare--
	return d.Spare >= 0
}

// passes reports whether a trial has overdrawn a fit by enough to end it.
func (d *doubt) passes(f fit, overdrawn, wait float64) bool {
	return d.Trial && overdrawn > trialCalls+chanceMargin*math.Sqrt(f.High*wait)
}

// startTrial makes a trial of the run after an episode.
func (l *Learner) startTrial(e episode) {
	l.Pace = min(l.Traits.Model.Fit.High+trialRisk/max(e.Lag, roundTrip/10), mostPace)
	l.Probe.Horizon = briskHorizon(l.Pace)
	// The calls that were refused since the last run have overdrawn nothing.
	l.Traits.Burst.Room = max(l.Traits.Burst.Room, 0)
	if f := l.Traits.Model.Fit; f.Least == 0 { // a window may come back all at once
		l.Traits.Burst.Room = f.Most
	}
}

// acquit ends a trial that no limit has stopped. The search goes on from its pace.
func (l *Learner) acquit() {
	t, pace, paused := &l.Traits, l.Pace, l.PausedUntil
	share := float64(l.Wasted-t.Model.Wasted) / float64(max(1, l.Last.Serial-l.Cut))
	trials := t.Doubt.Trials
	l.forget()
	t.Doubt.Trials = trials
	l.Window, l.PausedUntil = min(pace*l.search().trip(), mostPace), paused
	t.Noise.acquit(share)
}

// odd reports whether an episode has come where the runs before it allowed none: while
// all the limits of the fit had calls left, or long after the last of them had any.
func (l *Learner) odd(e episode) bool {
	t, f := &l.Traits, l.Traits.Model.Fit
	if l.Estimate.Runs < 2 || e.Unpaced || !f.found() {
		return false
	}
	since := float64(l.Last.Serial - e.First.Serial)
	switch {
	case t.Burst.Saved >= 1, -t.Burst.Room-since > overdraft:
		return true
	case t.Doubt.Trial:
		open := (f.High - f.Low) * e.First.At.Sub(l.Anchor.At).Seconds()
		return f.Least > 0 && t.Burst.Room+since > overdraft+open
	}
	// A limit that saves nothing up also refuses a safe pace now and then, as calls bunch.
	return e.Calls == 0 || f.Least < 2 && l.Pace < f.cautious() && (!t.Doubt.Shown || l.Falls > 1)
}
