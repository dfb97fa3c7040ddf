package limit

import (
	"math"
	"slices"
)

const (
	// leastChargingDepth is the fewest seconds' worth that a bucket is believed to
	// hold if it charges for refused calls. A smaller one would explain anything.
	leastChargingDepth = 0.5
	// Such a bucket may forgive what it is owed beyond mostOwed times its size.
	mostOwed = 2
	// A refusal finds anything up to one call left in a bucket.
	halfCall = 0.5
	// A search of the rates gives up once it has looked at mostVisits nodes, which takes a
	// long history that nearly fits at every rate. That bounds the work under a lock.
	mostVisits = 20_000
)

// bucket fits a token bucket, which may charge for the calls that it refuses.
type bucket struct {
	evidence
	slack   slack
	charges bool
	ahead   []float64 // for each refusal, the calls that may have overtaken it
	visits  int
}

func (v evidence) bucket(s slack, charges bool) bucket {
	b := bucket{evidence: v, slack: s, charges: charges, ahead: make([]float64, len(v.nodes))}
	for i, n := range v.nodes {
		if n.Fate >= refused {
			b.ahead[i] = v.overtaking(n, s)
		}
	}
	return b
}

// buckets fits a bucket that charges for refused calls, and one that does not.
func (v evidence) buckets(s slack, low, high float64) fit {
	if v.burst > 0 && !v.was.Charges { // a change of rate is no change of kind
		return v.bucket(s, false).fit(low, high)
	}
	return v.bucket(s, false).fit(low, high).or(v.bucket(s, true).fit(low, high))
}

// drawn fits a bucket that was empty at the refusal with that index, and has never
// been full since. Its size is then only known to be what it has saved up.
func (v evidence) drawn(refusal int, low, high float64) fit {
	v.from, v.burst = refusal, mostPace
	f := tightest(func(s slack) fit { return v.bucket(s, false).fit(low, high) })
	if !f.found() {
		return f
	}
	first := v.nodes[refusal]
	f.Least = 1
	for _, n := range v.nodes[refusal:] {
		f.Least = max(f.Least, math.Floor(f.Low*(n.At-first.At)-n.accepted()+first.accepted()))
	}
	f.Most = 2 * (f.Least + 1)
	return f
}

// levels plays the history against a bucket of that rate and no bound. It returns
// the peak level, the lowest that a refused call would have caused, and the level
// at the end. All fall as the rate rises.
func (b *bucket) levels(rate float64) (peak, refusing, end float64) {
	// The level lies between low and high. top is what high was after the last call
	// that counted, from where it falls without bound until the next.
	low := max(0, b.burst-halfCall)
	high, top, last := low, low, b.nodes[b.from].before()
	peak, refusing = low, math.Inf(1)
	for i := b.from; i < len(b.nodes); i++ {
		n := b.nodes[i]
		counted, drained := n.accepted()-last.accepted(), rate*(n.At-last.At)
		if b.charges {
			counted += float64(n.before().Refused - last.Refused)
		}
		if counted > 1 {
			low, high = max(low, 0), max(high, 0)
		}
		low, high = low+counted-drained, high+counted-drained+float64(n.Unseen-last.Unseen)
		if b.charges && n.Refused > last.Refused {
			low = min(low, mostOwed*peak)
		}
		if counted > 0 {
			high = max(high, 1)
			top = high
		}
		switch {
		case n.Fate == passed:
			low = max(low, 1)
			peak = max(peak, low)
		case n.Fate >= refused:
			refusing = min(refusing, min(high+b.slack.at(rate), max(top, high))+b.ahead[i]+b.slack.others+1)
		}
		if b.charges && n.Fate >= stray {
			low, high = min(max(low, 0)+1, mostOwed*peak), max(high, 0)+1
			top = high
		}
		last = n
	}
	return peak, refusing, high
}

// fit returns the buckets with a rate from low to high that explain the history.
func (b bucket) fit(low, high float64) fit {
	slowest := b.first(low, high, false)
	if !slowest.found() {
		return fit{}
	}
	b.visits = 0
	return slowest.or(b.first(slowest.Low, high, true))
}

// first halves a range of rates for as long as a part of it may explain the
// history, and returns the slowest or the fastest part that does.
func (b *bucket) first(low, high float64, fastest bool) fit {
	if b.visits += len(b.nodes) - b.from; b.visits > mostVisits {
		return fit{}
	}
	least, _, _ := b.levels(high)
	_, most, end := b.levels(low)
	size := max(1, least-b.slack.at(high))
	if b.burst == 0 { // a burst is a whole number, but what a refusal leaves of it is not
		size = math.Ceil(size)
	}
	switch {
	case most <= size, b.charges && most < low*leastChargingDepth:
		return fit{}
	case high <= low*fitGrain:
		f := fit{Low: low, High: high, Least: size, Most: max(size, math.Floor(min(most, mostStored)-b.slack.at(high))), Charges: b.charges}
		if b.burst > 0 {
			f.Least, f.Most = b.burst, b.burst
		}
		if b.charges {
			f.Resume = max(0, min(end, mostOwed*size)+1-size) / low
		}
		return f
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
