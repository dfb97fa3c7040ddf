package limit

import (
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/permit"
)

// The pauses when the server names none, in seconds.
const (
	firstPause = 0.7  // after the search: long enough to measure what accrues
	leastPause = 0.1  // after a run
	mostPause  = 30.0 // when nothing gets through

	// shutBackoff is the share of the time since a call last got through that the
	// next pause lasts, so that each pause is 1.75 times the one before.
	shutBackoff = 0.75
)

// episode is a refusal that ended a run, with those of the calls that were
// already under way.
type episode struct {
	First    permit.Stamp `json:"first"`
	Last     permit.Stamp `json:"last"`
	Refusals int64        `json:"refusals"`
	// Unused counts the permits since First that no call went on.
	Unused int64 `json:"unused,omitempty"`
	// Beside is the fewest calls that were in flight beside a refused one, and
	// Capped is set if the server said that those were too many.
	Beside int  `json:"beside,omitempty"`
	Capped bool `json:"capped,omitempty"`
	// Hint is the wait that it named, Lag how long it took to arrive, and Slowest
	// the longest that a later one took.
	Hint    float64 `json:"hint,omitempty"`
	Lag     float64 `json:"lag,omitempty"`
	Slowest float64 `json:"slowest,omitempty"`

	// Was is the run as the episode found it. Unpaced is set if it went by a cap on
	// concurrent calls.
	Was     run  `json:"was,omitzero"`
	Unpaced bool `json:"unpaced,omitempty"`
	// Calls counts those of the run before First, and Pace is the fastest that they went.
	Calls int64   `json:"calls,omitempty"`
	Pace  float64 `json:"pace,omitempty"`
	// Yield is the rate that they come to with the pause before them.
	Yield float64 `json:"yield,omitempty"`
	// Odd is set if earlier runs had it end elsewhere, and Early if it had hardly begun
	// to probe.
	Odd   bool `json:"odd,omitempty"`
	Early bool `json:"early,omitempty"`
	// Mixed is set if a process of an earlier release has written the state meanwhile.
	// Unused then lacks the permits that it held.
	Mixed bool `json:"mixed,omitempty"`
	// Floor is the least pace that the next run starts at.
	Floor float64 `json:"floor,omitempty"`
}

// run is the pace of a run, and the rate that it was planned by.
type run struct {
	Pace  float64 `json:"pace,omitempty"`
	Probe probe   `json:"probe,omitzero"`
	Rate  float64 `json:"rate,omitempty"`
}

// add takes in one more refusal.
func (e *episode) add(stamp permit.Stamp) {
	e.Refusals, e.Beside = e.Refusals+1, min(e.Beside, stamp.Beside)
	if stamp.Serial > e.Last.Serial {
		e.Last = stamp
	}
}

func (e *episode) unused(stamp permit.Stamp) {
	if e.Refusals > 0 && stamp.Serial > e.First.Serial {
		e.Unused++
	}
}

// accepted returns how many calls got through between the refusals.
func (e *episode) accepted() int64 { return max(0, e.Last.Serial-e.First.Serial+1-e.Refusals) }

// racing reports whether a call was one of a first burst that went at once.
// Those reach the server in any order, so only the number refused means anything.
func racing(stamp permit.Stamp) bool {
	return stamp.Serial <= firstBurst && int64(stamp.Abreast) == stamp.Serial-1
}

// openEpisode ends the search or the run, and pauses.
func (l *Learner) openEpisode(now time.Time, e episode) {
	pause := leastPause
	if l.searching() {
		pause = firstPause
	}
	if len(l.Marks) > 0 && e.First.Serial > firstBurst {
		e.Calls = max(0, e.First.Serial-l.Marks[0].Serial)
		if !l.searching() && l.Wasted-l.Traits.Model.Wasted-(e.Refusals-1) >= e.Calls && e.Calls <= firstBurst {
			e.Calls = 0 // none of its permits led to an accepted call
		}
	}
	e.Pace, e.Was = l.Pace, run{l.Pace, l.Probe, l.Estimate.Rate}
	e.Odd = l.odd(e)
	switch {
	case e.Calls > 0:
		l.endRun(&e)
	case l.searching():
		l.startSteeply(e)
	default: // nothing gets through, which says little about the rate
		l.Wasted++
		l.Pace = max(stepDown*l.Pace, min(l.Pace, l.Estimate.Rate/mostDoubt), leastPace)
		l.Traits.Model.History.blame(e.First.Serial, refused)
		l.Traits.Model.Shut = max(l.Traits.Model.Shut, e.First.At.Sub(l.Anchor.At).Seconds())
		pause = max(pause, shutBackoff*e.First.At.Sub(l.Anchor.At).Seconds())
	}
	l.Traits.Episode, l.Marks, l.Probe.Age = e, nil, 0
	l.pause(now, seconds(e.Hint), max(pause, 1/l.Pace))
	if l.Last.Serial > e.Last.Serial { // the fate of the calls under way has to be known
		l.PausedUntil = instant.Later(l.PausedUntil, l.Last.At.Add(seconds(min(e.Lag+arrivalSkew, firstPause))))
	}
}

// extendEpisode takes in the refusal of a call that was under way at the pause.
func (l *Learner) extendEpisode(now time.Time, stamp permit.Stamp, hint time.Duration) {
	l.Wasted++
	if e := &l.Traits.Episode; e.Refusals > 0 && !l.searching() {
		l.Traits.Model.History.blame(stamp.Serial, refused)
		e.Slowest = max(e.Slowest, now.Sub(stamp.At).Seconds())
		if e.add(stamp); e.accepted() == 0 { // the limit may charge for refused calls
			l.pause(now, hint, min(float64(e.Refusals)/l.Pace, firstPause))
		}
	}
}

// closeEpisode learns from all of an episode's refusals, as the next run starts.
func (l *Learner) closeEpisode(now time.Time, waiting int) {
	t := &l.Traits
	e := t.Episode
	t.Episode, t.Scout, t.Model.Wasted = episode{}, 0, l.Wasted
	switch {
	case l.searching():
		return
	case l.strayed(now, e) && l.searchOn(now, e):
		return
	case racing(e.First):
		e.Beside = int(max(0, min(l.Cut, firstBurst)-t.Raced))
	case len(t.Model.History.Nodes) == 0 || t.Model.Anchor != l.Anchor.Serial: // an earlier release has been at work
	case !t.Doubt.Trial && t.Stall.excuses(e, t.Model.Fit):
		t.Model.History.excuse(e.First.Serial)
		l.Pace, l.Probe, l.Estimate.Rate = e.Was.Pace, e.Was.Probe, e.Was.Rate
		return
	case e.Calls > 0:
		l.replan(&t.Model, e, waiting)
		l.stepDownIfEarly(e)
		t.Model.trim()
	default:
		l.replanShut(e, waiting)
	}
	if shut := e.accepted() == 0 && e.Refusals > firstBurst || e.Calls == 0 && e.First.Serial > firstBurst; shut && e.Hint == 0 {
		t.Scout = e.Lag + arrivalSkew
	}
	if t.Blur.review(e, l.Estimate.Rate, t.Model.Changed) && t.Doubt.Shown {
		l.startBlur()
		return
	}
	if t.Doubt.review(e, min(l.Estimate.Rate, 2*l.Pace), t.Noise.Share > 0) {
		l.startTrial(e)
	}
	t.Noise.Doubted = l.Estimate.Runs == 1 && e.Calls > 0 && l.passedSince(now, e) >= e.Refusals
	t.Concurrency.suspect(now, e, l.looksLikeRate(e))
}

// looksLikeRate reports whether there is more to an episode than a cap on
// concurrent calls would explain.
func (l *Learner) looksLikeRate(e episode) bool {
	// A cap lets a call in whenever one ends, so this many cannot have ended with
	// none let in.
	const tooManyEnded = 6
	if l.Latency != nil && e.accepted() == 0 &&
		float64(e.Beside)*e.Last.At.Sub(e.First.At).Seconds() > tooManyEnded*max(*l.Latency, timerGrain) {
		return true
	}
	m := &l.Traits.Model
	exact := m.Changes == 0 && m.Fit.sure() && (l.Estimate.Runs > provingRuns || m.Fit.Least > 2*float64(e.Beside))
	deep := m.Fit.burstKnown() && m.Fit.Least > 2*float64(e.Beside)
	return l.Estimate.Runs > 1 && (exact || deep && m.Proven || e.Calls < int64(e.Beside))
}
