package limit

import (
	"cmp"
	"math"
	"slices"
)

// mostStored bounds every number of a stored state, so that no sum or product of
// them overflows.
const mostStored = 1e12

// Sound reports whether a learner that was read from a store can be used.
func (l *Learner) Sound() bool {
	return l.paceSound() && l.Estimate.sound() && l.Traits.sound() && (!l.searching() || !l.Traits.Blur.holds())
}

func (l *Learner) paceSound() bool {
	return l.searching() || l.Pace >= leastPace && l.Pace <= mostPace && l.Probe.Horizon > 0 && l.Probe.Fold > 0 && usable(l.Probe.Age)
}

// usable reports whether none of the numbers is negative or absurd.
func usable(numbers ...float64) bool {
	return !slices.ContainsFunc(numbers, func(x float64) bool { return !(x >= 0 && x <= mostStored) })
}

func (e *estimate) sound() bool {
	return e.Runs == 0 || len(e.Guesses) == len(depths) && !slices.ContainsFunc(e.Guesses, func(g guess) bool {
		return g.Low <= 0 || g.High <= 0 || !usable(g.Low, g.High) || math.Abs(g.Doubt) > 100
	})
}

func (f fit) sound() bool {
	return usable(f.Low, f.High, f.Least, f.Most, f.Resume) && f.Low <= f.High && (f.Low > 0 || f.High == 0)
}

func (h *history) sound() bool {
	ordered := slices.IsSortedFunc(h.Nodes, func(a, b node) int { return cmp.Or(cmp.Compare(a.Serial, b.Serial), -1) })
	return ordered && len(h.Nodes) <= 2*maxNodes && !slices.ContainsFunc(h.Nodes, func(n node) bool {
		return !usable(n.At, float64(n.Serial), float64(n.Lost), float64(n.Refused), float64(n.Unseen))
	})
}

func (a *allowance) sound() bool {
	return (!a.known() || a.Size > 0 && a.Limit >= a.Size) &&
		usable(math.Abs(a.Left), a.Refill.Rate, a.Period.Seconds, a.Period.Longest)
}

func (t *Traits) sound() bool {
	b, n, e := &t.Burst, &t.Noise, &t.Episode
	if u := t.Undo; u != nil && !(u.Fit.sound() && u.Pace > 0 && (&Learner{Pace: u.Pace, Probe: u.Probe, Estimate: u.Estimate}).Sound()) {
		return false
	}
	if !(&Learner{Pace: e.Was.Pace, Probe: e.Was.Probe}).paceSound() || t.Doubt.Trials < 0 || t.Doubt.Trials > mostTrials {
		return false
	}
	return t.Model.Fit.sound() && t.Model.History.sound() && t.Allowance.sound() && usable(
		b.Saved, math.Abs(b.Room), b.Lag, n.Score, n.Strays, n.Share, float64(n.Suspects),
		e.Hint, e.Lag, e.Pace, e.Floor, e.Slowest, e.Was.Rate, float64(e.Refusals), float64(e.Calls), float64(t.Model.Unseen),
		t.Overload.Lasted, t.Overload.Patience, float64(t.Concurrency.Cap), t.Scout,
		t.Stall.Quickest, t.Doubt.Best, e.Yield, float64(t.Doubt.Odd), t.Model.Burst, t.Model.Shut,
		t.Blur.Lone, t.Blur.Best, t.Blur.Span, t.Blur.Proof, t.Blur.Refused,
	)
}
