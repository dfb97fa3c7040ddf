package limit

import (
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
)

// The figures of a blur, in calls.
const (
	// A limit is blurred once blurRuns within about blurMemory have each been ended by one
	// refusal that no fit foresaw, and the rate has sunk to blurLoss of the best. A change
	// of the limit spoils fewer runs, and a large burst keeps the rate up.
	blurRuns, blurMemory, blurLoss = 3.5, 60, 0.75
	// blurShare is taken for noise, whatever there is. Far more would hide a limit without
	// a burst, which refuses every other call at the least excess.
	blurShare = 0.08
	// The score that shows the limit is at first leastProof, which four such refusals
	// reach. It rises to mostProof while slowing down does not help.
	leastProof, mostProof = 3, 6
	// A run's horizon is at first leastSpan, and grows spanGrowth times up to mostSpan.
	leastSpan, spanGrowth, mostSpan = 8, 4, 128
	// The noise has ended once clearCalls pass in a row.
	clearCalls = 100
)

// blur follows a limit on which there is noise too. No fit can tell which of the lone
// refusals are the limit's, and to obey each lowers the pace without end. So only several
// in close succession count, and the pace then steps down from where it was.
type blur struct {
	// Lone is a fading count of the runs that point to a blur, and Best the highest rate
	// that calls have got through at meanwhile.
	Lone float64 `json:"lone,omitempty"`
	Best float64 `json:"best,omitempty"`

	// These are 0 unless there is one. Span is the horizon of the present run, Proof the
	// score that ends it, and Refused the pace at which the last one ended.
	Span    float64 `json:"span,omitempty"`
	Proof   float64 `json:"proof,omitempty"`
	Refused float64 `json:"refused,omitempty"`
}

func (b *blur) holds() bool { return b.Span > 0 }

// passed takes in a call that was accepted.
func (b *blur) passed() { b.Lone *= 1 - 1.0/blurMemory }

// review takes in an episode and the rate after it, and reports whether it shows a blur.
// changed says that no limit explains it together with those before.
func (b *blur) review(e episode, rate float64, changed bool) bool {
	if e.Refusals == 1 && e.Calls > 1 && !e.Unpaced && (e.Early || e.Odd || changed || e.Pace < blurLoss*b.Best) {
		b.Lone++
	}
	if b.Lone < 0.5 { // they have faded
		b.Lone, b.Best = 0, 0
	}
	if calls := float64(e.Calls); calls > 1 { // the limit may have had one saved up
		b.Best = max(b.Best, min(e.Yield*(calls-1)/calls, e.Was.Pace))
	}
	return b.Lone >= blurRuns && e.Calls > 1 && max(rate, e.Yield) < blurLoss*b.Best
}

// startBlur goes back to the highest rate that calls have got through at.
func (l *Learner) startBlur() {
	t, pace := &l.Traits, max(l.Pace, l.Traits.Blur.Best)
	t.Noise = noise{Strays: max(t.Noise.Strays, blurShare*noiseMemory), Share: blurShare, Latest: l.Last.Serial}
	t.Blur = blur{Span: leastSpan, Proof: leastProof}
	l.runBlurred(pace)
}

// endBlurIfClear goes back to fitting limits once the noise has ended.
func (l *Learner) endBlurIfClear() {
	if t := &l.Traits; t.Blur.holds() && l.Last.Serial-max(t.Noise.Latest, l.Cut) >= clearCalls {
		t.Blur, t.Noise = blur{}, noise{}
	}
}

// proving reports whether refusals are adding up to a blurred limit. The pace then stays
// as it is, or the step down from it would not be enough.
func (l *Learner) proving() bool {
	n := &l.Traits.Noise
	return l.Traits.Blur.holds() && n.Score > leastProof/2.0 && l.Last.Serial-n.Latest <= leastProof
}

// stepDownBlurred takes in refusals in close succession, from first on, and reports
// whether the blur goes on. It does not if a whole run is refused.
func (l *Learner) stepDownBlurred(now time.Time, first permit.Stamp, refusals int64, hint time.Duration) bool {
	b, pace := &l.Traits.Blur, l.Pace*stepDown
	atOnce := len(l.Marks) > 0 && first.Serial-l.Marks[0].Serial < 2
	switch {
	case atOnce && l.Last.Serial-first.Serial < refusals:
		*b = blur{}
		return false
	case atOnce:
		pace *= stepDown
	case l.Pace < b.Refused*(1+stepDown)/2: // the last step down has not helped
		b.Span, b.Proof = leastSpan, min(b.Proof+1, mostProof)
	default:
		b.Span = min(spanGrowth*b.Span, mostSpan)
	}
	b.Refused, l.Marks = l.Pace, nil
	l.runBlurred(pace)
	l.pause(now, hint, 1/l.Pace)
	return true
}

// runBlurred starts a run at that pace, without a fit.
func (l *Learner) runBlurred(pace float64) {
	t := &l.Traits
	l.Pace = min(max(pace, leastPace), mostPace)
	l.Probe = probe{Horizon: t.Blur.Span / l.Pace, Fold: max(runFold, leastSpan/l.Pace)}
	l.Estimate.set(fit{Low: l.Pace, High: l.Pace / stepDown}, l.Pace)
	l.Steady, l.Falls, l.Anchor, l.Wasted = l.Pace, 0, l.Last, 0
	t.Model, t.Burst, t.Doubt = model{Unseen: t.Model.Unseen, Anchor: l.Anchor.Serial}, burst{}, doubt{Shown: true}
}
