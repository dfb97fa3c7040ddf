package limit

import (
	"math"
	"slices"
)

// A limit explains a history if its load, which is the level of a bucket or the
// count in a window, was at its peak at every refusal. The functions here find
// all the limits that do.

// fitGrain is the ratio within which rates are not told apart.
const fitGrain = 1.004

// floodShare is how many refusals for each accepted call show that a bucket stayed
// empty throughout. A bucket of one call refuses every other at the least excess.
const floodShare = 1.25

// leastChargingDepth is the fewest seconds' worth that a bucket is believed to
// hold if it charges for refused calls. A smaller one would explain anything.
const leastChargingDepth = 0.5

// periods are the lengths of window that are in use, in seconds.
var periods = [...]float64{1, 2, 3, 5, 10, 15, 20, 30, 60}

// slack is the error allowed in a history: a call may have reached the server so
// many calls and seconds off its place, and others may have made so many calls.
type slack struct{ calls, seconds, others float64 }

func (s slack) at(rate float64) float64 { return s.calls + s.seconds*rate }

// slacks are tried in turn, from an exact fit to a noisy network.
var slacks = [...]slack{{0.005, 0, 0}, {0.02, 0.001, 0}, {0.1, 0.005, 0}, {0.5, 0.03, 1}}

// fit is the range of limits that explain a history. The zero value is none.
type fit struct {
	// Low and High bound the rate, and Least and Most the burst.
	Low   float64 `json:"low,omitempty"`
	High  float64 `json:"high,omitempty"`
	Least float64 `json:"least,omitempty"`
	Most  float64 `json:"most,omitempty"`
	// Resume is how long after the history's end an even pace may start.
	Resume float64 `json:"resume,omitempty"`
}

func (f fit) found() bool { return f.High > 0 }

// sure reports whether the rate is known to within halvingDoubt.
func (f fit) sure() bool { return f.found() && f.High < (1+halvingDoubt)*f.Low }

// measured reports whether the rate has a lower bound that is of any use.
func (f fit) measured() bool { return f.Low > f.High/8 }

// burstKnown reports whether the limit is a bucket, of a size that is known to
// within a half.
func (f fit) burstKnown() bool { return f.Least >= 1 && f.Most < 1.5*f.Least+2 }

// rate returns the best guess: the middle of the range, unless that is wide open.
func (f fit) rate() float64 { return math.Sqrt(max(f.Low, f.High/mostDoubt/mostDoubt) * f.High) }

func (f fit) or(g fit) fit {
	if !f.found() {
		return g
	}
	if !g.found() {
		return f
	}
	return fit{min(f.Low, g.Low), max(f.High, g.High), min(f.Least, g.Least), max(f.Most, g.Most), max(f.Resume, g.Resume)}
}

// explain returns the limits with a rate from low to high that explain nodes. A
// plain bucket is the commonest limit, so the others count only if it fails.
func explain(nodes []node, low, high float64, bucketsOnly bool) fit {
	for _, s := range slacks {
		if bucketsOnly && s.others > 0 {
			break
		}
		f := bucket{nodes, s, false}.fit(low, high)
		if f.measured() {
			return f
		}
		if f = f.or(bucket{nodes, s, true}.fit(low, high)); !bucketsOnly {
			f = f.or(fitWindow(nodes, s, low))
		}
		if f.found() {
			return f
		}
	}
	return fit{}
}

// fitWindow fits the shortest window that it can. A window that is long beside
// the history would explain anything.
func fitWindow(nodes []node, s slack, low float64) fit {
	span := nodes[len(nodes)-1].At - nodes[0].At
	for _, period := range periods {
		if period > max(span, 1) {
			break
		}
		if f := fitSliding(nodes, s, period).or(fitFixed(nodes, s, period)); f.High >= low {
			return f
		}
	}
	return fit{}
}

// bucket fits a token bucket, which may charge for the calls that it refuses.
type bucket struct {
	nodes   []node
	slack   slack
	charges bool
}

// levels plays the history against a bucket of that rate and no bound. It
// returns the peak level, and the lowest that a refused call would have caused.
// Both fall as the rate rises.
func (b bucket) levels(rate float64) (peak, refused float64) {
	// The level lies between low and high, which differ after a vague node.
	var low, high, vague float64
	last := b.nodes[0]
	last.Accepted--
	refused = math.Inf(1)
	for _, n := range b.nodes {
		accepted, before := n.Accepted-last.Accepted, high
		rise := accepted - rate*(n.At-last.At)
		low, high = low+rise, high+rise
		if n.Fate == passed {
			vague = max(vague, n.Vague)
		}
		switch {
		case n.Fate == passed:
			low, high = max(low, 1), max(high, 1)
			peak = max(peak, low-vague)
		case n.Fate == firstRefused:
			low, high, before, vague = low-vague, high+vague, before+vague, 0
			refused = min(refused, min(high+b.slack.at(rate), before)+b.slack.others+1)
		case n.Fate == trailing:
		case b.charges && accepted > 1:
			return math.Inf(1), 0 // it lets nothing through until calls slow down
		case !b.charges && n.Refused-last.Refused > floodShare*accepted+halfCall:
			peak, refused = max(peak, low), min(refused, high+b.slack.at(rate)+b.slack.others+1)
		}
		low, high = max(low, 0), max(high, 0)
		if n.Fate != passed {
			low, high = low-n.Vague, high+n.Vague
		}
		if b.charges {
			low, high = low+n.Refused-last.Refused, high+n.Refused-last.Refused
		}
		last = n
	}
	return peak, refused
}

// fit returns the buckets with a rate from low to high that explain the history.
func (b bucket) fit(low, high float64) fit {
	slowest := b.first(low, high, false)
	if !slowest.found() {
		return fit{}
	}
	return slowest.or(b.first(slowest.Low, high, true))
}

// first halves a range of rates for as long as a part of it may explain the
// history, and returns the slowest or the fastest part that does.
func (b bucket) first(low, high float64, fastest bool) fit {
	least, _ := b.levels(high)
	_, most := b.levels(low)
	size := max(1, math.Ceil(least-b.slack.at(high))) // a burst is a whole number
	switch {
	case most <= size, b.charges && most < low*leastChargingDepth:
		return fit{}
	case high <= low*fitGrain:
		return fit{Low: low, High: high, Least: size, Most: max(size, math.Floor(most-b.slack.at(high)))}
	}
	middle := math.Sqrt(low * high)
	halves := [2][2]float64{{low, middle}, {middle, high}}
	if fastest {
		slices.Reverse(halves[:])
	}
	if f := b.first(halves[0][0], halves[0][1], fastest); f.found() {
		return f
	}
	return b.first(halves[1][0], halves[1][1], fastest)
}

// fitSliding fits a sliding window of that period.
func fitSliding(nodes []node, s slack, period float64) fit {
	peak, refused := 0.0, math.Inf(1)
	blur := s.seconds + s.calls*period/max(1, nodes[len(nodes)-1].Accepted-acceptedBy(nodes, nodes[len(nodes)-1].At-period))
	for _, n := range nodes {
		count := n.Accepted - acceptedBy(nodes, n.At-period-blur)
		switch n.Fate {
		case firstRefused:
			refused = min(refused, count)
		case lastRefused: // it is not known just when the calls before it passed
			refused = min(refused, count+1)
		case passed, trailing:
		}
		peak = max(peak, n.Accepted-acceptedBy(nodes, n.At-period+blur), acceptedBy(nodes, n.At+period-blur)-n.Accepted)
	}
	f := window(peak, refused, s, period)
	if !f.found() {
		return f
	}
	// An even pace must not overtake the calls that leave the window.
	end := nodes[len(nodes)-1]
	for _, n := range nodes {
		if later := end.Accepted - n.Accepted; later < peak {
			f.Resume = max(f.Resume, n.At+period-(peak-later-1)/f.Low-end.At)
		}
	}
	return f
}

// fitFixed fits a fixed window of that period, which may start at any phase.
func fitFixed(nodes []node, s slack, period float64) (f fit) {
	const phases = 50
	step := period / phases
	for phase := range phases {
		peak, refused := 0.0, math.Inf(1)
		for _, n := range nodes {
			// The window of this call starts within a step after start.
			offset := float64(phase) * step
			start := offset + period*math.Floor((n.At-offset)/period)
			peak = max(peak, acceptedBy(nodes, start+period-timerGrain)-acceptedBy(nodes, start+step))
			if n.Fate == passed || n.Fate == trailing {
				continue
			}
			if n.At < start+step {
				start -= period
			}
			if refused = min(refused, n.Accepted-acceptedBy(nodes, start-timerGrain)); refused+s.at(peak/period)+s.others < peak {
				break
			}
		}
		f = f.or(window(peak, refused, s, period))
	}
	return f
}

// window returns the fit of a window with that peak count, and that lowest count
// at a refusal. What a window saves up comes back all at once or not at all, so
// none of it is taken for a burst.
func window(peak, refused float64, s slack, period float64) fit {
	if refused < 1 || refused+s.at(peak/period)+s.others < peak {
		return fit{}
	}
	return fit{Low: max(1, min(peak, refused)) / period, High: max(peak, refused) / period, Most: max(peak, refused)}
}
