package limit

import "math"

// Rates within a ratio of fitGrain are not told apart, and those within narrowRange
// are not worth a refusal to tell apart in a short job.
const fitGrain, narrowRange = 1.004, 1.1

// fit is the range of limits that explain a history. The zero value is none.
type fit struct {
	// Low and High bound the rate, and Least and Most the burst.
	Low   float64 `json:"low,omitempty"`
	High  float64 `json:"high,omitempty"`
	Least float64 `json:"least,omitempty"`
	Most  float64 `json:"most,omitempty"`
	// Resume is how long after the history's end an even pace may start.
	Resume float64 `json:"resume,omitempty"`
	// Charges is set if the limit may count the calls that it refuses.
	Charges bool `json:"charges,omitempty"`
}

func (f fit) found() bool { return f.High > 0 }

// sure reports whether the rate is known to within halvingDoubt.
func (f fit) sure() bool { return f.found() && f.High < (1+halvingDoubt)*f.Low }

func (f fit) narrow() bool { return f.found() && f.High < narrowRange*f.Low }

// measured reports whether the rate has a lower bound that is of any use.
func (f fit) measured() bool { return f.Low > f.High/8 }

// burstKnown reports whether the limit is a bucket, of a size that is known to
// within a half.
func (f fit) burstKnown() bool { return f.Least >= 1 && f.Most < 1.5*f.Least+2 }

// rate returns the best guess: the middle of the range, unless that is wide open.
func (f fit) rate() float64 { return math.Sqrt(max(f.Low, f.High/mostDoubt/mostDoubt) * f.High) }

// foot returns the lowest rate of the range, unless that is wide open.
func (f fit) foot() float64 { return max(f.Low, f.High/mostDoubt) }

// cautious returns a rate to count on. In a wide range that is a quarter of the way up,
// as its foot would lose more time than the refusal that it avoids.
func (f fit) cautious() float64 {
	if !f.found() || f.narrow() {
		return f.Low
	}
	return max(f.foot(), f.Low*math.Sqrt(math.Sqrt(f.High/f.Low)))
}

func (f fit) or(g fit) fit {
	if !f.found() {
		return g
	}
	if !g.found() {
		return f
	}
	return fit{min(f.Low, g.Low), max(f.High, g.High), min(f.Least, g.Least), max(f.Most, g.Most), max(f.Resume, g.Resume), f.Charges || g.Charges}
}
