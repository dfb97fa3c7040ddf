package limit

import (
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/permit"
)

// record hands the end of a call to the machines that it concerns.
func (l *Learner) record(now time.Time, stamp permit.Stamp, o permit.Outcome) {
	unavailable := o.Result == permit.Faulted && (o.Signals.MaybeLimit || o.After > 0)
	switch {
	case o.Result == permit.Void:
		l.Wasted++
		l.lose(stamp, unused)
		l.Traits.Episode.unused(stamp)
		l.Traits.Allowance.uncounted(stamp)
	case o.Result == permit.Throttled && o.Partial > 0:
		// The call got work done, so a lower pace of calls would not help. The items
		// that were left over need time, and more the more of them there are.
		l.accepted(now, stamp, o.Signals)
		l.pause(now, o.After, firstPause*(1-min(o.Partial, 1)))
	case o.Result == permit.Throttled || unavailable:
		l.Traits.Allowance.uncounted(stamp)
		l.refused(now, stamp, o)
	case o.Result == permit.Faulted:
		l.answered(now.Sub(stamp.At))
	default:
		l.accepted(now, stamp, o.Signals)
	}
}

// lose takes a permit that led to no accepted call into the history.
func (l *Learner) lose(stamp permit.Stamp, f fate) {
	m := &l.Traits.Model
	m.History.extend(l.Marks, l.Last, m.Unseen)
	m.History.lose(stamp, f)
}

func (l *Learner) answered(latency time.Duration) {
	sample := max(0, latency.Seconds())
	if l.Latency == nil {
		l.Latency = new(sample)
	}
	*l.Latency += (sample - *l.Latency) * latencyWeight
}

func (l *Learner) accepted(now time.Time, stamp permit.Stamp, told permit.Signals) {
	t := &l.Traits
	l.answered(now.Sub(stamp.At))
	t.Noise.passed()
	t.Blur.passed()
	l.endBlurIfClear()
	if t.Overload.passed(now, stamp) {
		t.Undo = nil
	}
	if t.Concurrency.passed(now, stamp, l.Last) {
		l.Probe.Horizon = briskHorizon(max(l.Pace, leastPace))
	}
	switch {
	case told.Announced:
		first := !t.Allowance.known()
		t.Allowance.hear(now, stamp, l.Last, told)
		if first {
			l.stopGuessing()
		}
	case t.Allowance.lapsed(stamp):
		t.Allowance = allowance{}
	default:
		t.Allowance.uncounted(stamp)
	}
}

// stopGuessing takes in the first announcement. If the calls so far have
// overdrawn the allowance, that explains their refusals.
func (l *Learner) stopGuessing() {
	a := &l.Traits.Allowance
	if a.Left >= 0 || !a.governs() || l.Estimate.Runs > 2 {
		return
	}
	paused := l.PausedUntil
	a.exhausted(l.Last)
	l.forget()
	l.PausedUntil = paused
}

// pause holds calls for the hint, or without one for so many seconds.
func (l *Learner) pause(now time.Time, hint time.Duration, otherwise float64) {
	if hint <= 0 {
		hint = seconds(min(otherwise, mostPause))
	}
	if hint > 0 {
		l.PausedUntil = instant.Later(l.PausedUntil, now.Add(hint))
	}
}

// refused blames a refusal on the narrowest thing that explains it: an episode
// that is known, an outage, a forecast, noise, a cap, and last the rate.
func (l *Learner) refused(now time.Time, stamp permit.Stamp, o permit.Outcome) {
	t, unavailable := &l.Traits, o.Result == permit.Faulted
	l.pause(now, o.After, 0)
	l.lose(stamp, stray)
	t.Stall.timed(now.Sub(stamp.At).Seconds())
	if racing(stamp) {
		t.Raced++
	}
	switch {
	case unavailable && t.Overload.Outage:
		return
	case stamp.Serial <= l.Cut:
		if l.extendEpisode(now, stamp, o.After); unavailable && t.Overload.Limit {
			t.Overload.heed(stamp)
		}
		return
	case unavailable && l.firstSincePause(stamp) && t.Overload.persists(stamp, l.dueEvery()):
		l.rollBack()
		return
	}

	shown := t.Noise.refused(stamp, l.unexpected(o)) || l.expects(stamp, o)
	if t.Doubt.Trial {
		shown = !t.Doubt.sitsOut()
	}
	if !shown {
		l.passOver(now, stamp)
		return
	}
	first, refusals := t.Noise.convict()
	if unavailable && t.Overload.heed(first) && !l.searching() {
		t.Undo = l.undo()
	}
	l.Cut, t.Waves = l.Last.Serial, 0
	switch capped := t.Concurrency.Cap > 0; {
	case !o.Signals.Concurrency && t.Allowance.explains(l.Last, o.Signals):
		l.pause(now, o.After, leastPause)
	case capped && t.Concurrency.explains(now, first, o.After):
	case t.Blur.holds() && l.stepDownBlurred(now, first, refusals, o.After):
	default:
		l.openEpisode(now, episode{
			First: first, Last: stamp, Refusals: refusals, Beside: first.Beside, Capped: o.Signals.Concurrency, Unpaced: capped,
			Hint: max(0, o.After.Seconds()), Lag: max(0, now.Sub(stamp.At).Seconds()),
		})
	}
}

// unexpected reports whether a refusal that comes to nothing is a sign of noise.
func (l *Learner) unexpected(o permit.Outcome) bool {
	t := &l.Traits
	if t.Noise.present() && (l.searching() || t.Burst.Room >= 1 || t.Blur.holds()) {
		return true
	}
	return (l.searching() || t.Noise.Doubted) && o.After <= 0
}

// passOver takes in a refusal that shows no limit yet. Unless there is noise, the search
// sends no more until the calls behind that one have told whether it does.
func (l *Learner) passOver(now time.Time, stamp permit.Stamp) {
	t := &l.Traits
	l.Wasted++
	t.Burst.Room++
	if l.searching() && !t.Noise.seen() {
		t.Noise.Held = l.Last.At.Add(min(now.Sub(stamp.At), seconds(roundTrip)))
	}
}

// expects reports whether a refusal is enough to act on, without more of them.
func (l *Learner) expects(stamp permit.Stamp, o permit.Outcome) bool {
	t := &l.Traits
	switch {
	case o.Signals.Concurrency || o.Signals.Announced && o.Signals.Remaining == 0 && !t.Noise.present() || t.Concurrency.expects(stamp) || t.Allowance.governs() && t.Allowance.Left < 1:
		return true
	case t.Blur.holds():
		return t.Noise.Score >= t.Blur.Proof
	case t.Noise.present(): // only where a bucket is known to be empty
		return t.Model.Fit.measured() && t.Model.Fit.Least > 1 && t.Burst.Room < 1
	case o.After > 0: // a second refusal would cost a second pause
		return !l.searching() || l.Pressed || t.Noise.pausedBefore(stamp.At)
	case t.Noise.Doubted, o.Result == permit.Faulted && !t.Overload.Limit:
		return false
	}
	return !l.searching() && l.Pressed && (t.Model.Proven || t.Noise.Strays == 0)
}

// firstSincePause reports whether no call before this one has gone unrefused since
// the pause, give or take one that it overtook. Such a call is evidence that the
// server is up, although it may not have ended.
func (l *Learner) firstSincePause(stamp permit.Stamp) bool {
	return stamp.Serial-l.Cut-max(0, l.Wasted-l.Traits.Model.Wasted) <= 2
}

// dueEvery returns the seconds within which the believed limit accepts a call.
func (l *Learner) dueEvery() float64 {
	every := 0.0
	if l.Latency != nil { // a cap takes a call when one ends
		every = 2 * *l.Latency
	}
	if u := l.Traits.Undo; u != nil && u.Estimate.Runs > 1 {
		every = max(every, 2*firstPause, 2/u.Pace, 2*u.Estimate.Hint, u.Fit.Most/u.Pace)
	}
	return min(every, mostPatience)
}

// undo is what a run's refusal changes.
type undo struct {
	Pace     float64  `json:"pace"`
	Probe    probe    `json:"probe"`
	Estimate estimate `json:"estimate"`
	Fit      fit      `json:"fit,omitzero"`
	Cap      int      `json:"cap,omitempty"`
}

func (l *Learner) undo() *undo {
	u := undo{l.Pace, l.Probe, l.Estimate, l.Traits.Model.Fit, l.Traits.Concurrency.Cap}
	return &u
}

// rollBack drops what was learned from 503s that were an outage.
func (l *Learner) rollBack() {
	u, overload, paused := l.Traits.Undo, l.Traits.Overload, l.PausedUntil
	l.forget()
	l.Traits.Overload, l.PausedUntil, l.Traits.Allowance.Misses = overload, paused, 0
	if u != nil {
		l.Pace, l.Probe, l.Estimate, l.Steady, l.Traits.Model.Fit = u.Pace, u.Probe, u.Estimate, u.Estimate.Rate, u.Fit
		l.Anchor = l.Last
		l.Traits.Concurrency = concurrency{Cap: u.Cap, Suspected: u.Cap, RaiseFrom: l.Last.Serial + capCalls}
	}
}
