package limit

import (
	"math"
	"slices"

	"github.com/sluice-actors/sluice/internal/permit"
)

// depths are the sizes that the limit's bucket might have, in seconds' worth of
// calls beyond the first. A window behaves much like a shallow bucket.
var depths = [...]float64{0, 0.03, 0.06, 0.12, 0.2, 0.33, 0.5, 0.7, 1, 1.4, 2, 3, 5, 10}

// estimate is what the runs so far say about the limit.
//
// One run cannot tell a low rate with a deep bucket from a high rate with a
// shallow one. So there is a guess for each depth, and the guesses that get the
// same rate out of different runs count most.
type estimate struct {
	Guesses []guess `json:"guesses"` // one for each of depths
	Runs    int     `json:"runs"`
	Rate    float64 `json:"rate"`
	Hint    float64 `json:"hint"` // the longest of late
}

// guess is the range of rates that one depth allows.
type guess struct {
	Low  float64 `json:"low"`
	High float64 `json:"high"`
	// Doubt is how much worse than the best guess it has done, as a logarithm.
	Doubt float64 `json:"doubt"`
}

// run is a stretch of permits that ended in a refusal.
type run struct {
	marks []permit.Stamp
	end   permit.Stamp // the refused one
	gap   float64      // between the last permits
	// accepted calls since the refusal before, sinceAnchor seconds earlier.
	// sinceAnchor is 0 if there was none.
	accepted, sinceAnchor float64
}

// view is the guesses summed up.
type view struct {
	rate    float64
	unsure  float64 // how far off rate may be, as a logarithm
	shallow float64 // how likely it is that the bucket saves up little
	waste   float64 // the seconds of the limit that one refusal loses
}

// rates returns the lowest rate at which a bucket of that depth would have
// accepted the run's calls, and the highest at which it would have refused the
// last.
func (r run) rates(depth float64) (low, high float64) {
	if r.sinceAnchor > 0 { // the bucket was empty then, give or take a call
		low, high = (r.accepted-1)/r.sinceAnchor, (r.accepted+1)/r.sinceAnchor
	}
	for _, mark := range r.marks { // it may have been full at any of these
		if mark.Serial >= r.end.Serial {
			break
		}
		calls, span := float64(r.end.Serial-mark.Serial), max(0, r.end.At.Sub(mark.At).Seconds())
		low = max(low, (calls-1)/max(max(span-r.gap, 0)+depth, 0.002))
		high = max(high, calls/max(span+depth, 0.0001))
	}
	low = max(low, leastPace)
	return low, max(high, low)
}

// update takes in a run, whose refusal named hint and took lag to arrive.
func (e *estimate) update(r run, hint, lag float64) view {
	surprise := 0.0
	if e.Runs == 0 {
		e.Guesses = make([]guess, len(depths))
		for i, depth := range depths {
			e.Guesses[i].Low, e.Guesses[i].High = r.rates(depth)
		}
	} else {
		surprise = e.compare(r)
	}
	e.Runs++
	e.Hint = max(hint, e.Hint/2)
	v := e.view(lag)
	if e.Runs > 2 { // a guess with a wide range can fall far without a miss
		surprise = max(surprise, math.Log(e.Rate/2/v.rate))
	}
	v.unsure += surprise / 8
	e.Rate = v.rate
	return v
}

// compare scores each guess by how far r puts its rate from where it was. It
// returns the least such miss: if all guesses miss, the limit has changed.
func (e *estimate) compare(r run) (surprise float64) {
	const (
		slack     = 0.07 // by which old bounds yield to new ones
		sharpness = 5
		mostDoubt = 12 // so that a guess can recover
	)
	var misses [len(depths)]float64
	for i, depth := range depths {
		g := &e.Guesses[i]
		low, high := r.rates(depth)
		misses[i] = max(0, math.Log(low/g.High), math.Log(g.Low/high))
		if misses[i] == 0 {
			low, high = max(low, g.Low*(1-slack)), min(high, g.High*(1+slack))
		}
		g.Low, g.High = low, high
	}

	surprise, tolerance := slices.Min(misses[:]), 0.003
	if e.Runs == 1 { // the search is too steep to measure well
		tolerance = 0.2
	}
	least := math.Inf(1)
	for i, miss := range misses {
		e.Guesses[i].Doubt += sharpness * math.Log((miss+tolerance)/(surprise+tolerance))
		least = min(least, e.Guesses[i].Doubt)
	}
	for i := range e.Guesses {
		e.Guesses[i].Doubt = min(e.Guesses[i].Doubt-least, mostDoubt)
	}
	return surprise
}

// view averages the guesses. After the first run it leans to the high ones: a
// guess that is too high is soon put right, and one too low costs a whole run.
func (e *estimate) view(lag float64) view {
	optimism := 0.0
	if e.Runs > 1 {
		optimism = 6 / (1 + 3*lag)
	}
	var total, mean, square float64
	var v view
	for i, g := range e.Guesses {
		high := min(g.High, 8*max(g.Low, 1)) // a range can be open at either end
		logRate := math.Log((min(high, max(g.Low, high/3)) + high) / 2)
		weight := math.Exp(optimism*logRate - g.Doubt)
		total += weight
		mean += weight * logRate
		square += weight * logRate * logRate
		v.waste += weight * max(0, max(e.Hint, 1/high)+lag-depths[i])
		if depths[i] < 0.4 {
			v.shallow += weight
		}
	}
	mean /= total
	v.rate, v.unsure = math.Exp(mean), math.Sqrt(max(0, square/total-mean*mean))
	v.waste, v.shallow = v.waste/total, v.shallow/total
	return v
}

func (e *estimate) sound() bool {
	return e.Runs == 0 || len(e.Guesses) == len(depths) && !slices.ContainsFunc(e.Guesses, func(g guess) bool {
		return g.Low <= 0 || g.High <= 0 || g.Low > 1e12 || g.High > 1e12 || math.Abs(g.Doubt) > 100
	})
}
