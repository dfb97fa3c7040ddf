package blame

import "math/bits"

// tallySize is how many calls a Tally remembers.
const tallySize = 32

// Tally counts something among the latest calls. The zero value has seen none.
type Tally struct {
	hits  uint32 // a bit for each call, the latest lowest
	calls int
}

// Add notes a call.
func (t *Tally) Add(hit bool) {
	t.hits, t.calls = t.hits<<1, min(t.calls+1, tallySize)
	if hit {
		t.hits |= 1
	}
}

// Hits returns how many of the calls were hits.
func (t *Tally) Hits() int { return bits.OnesCount32(t.hits) }

// Run returns how many of the latest calls in a row were hits.
func (t *Tally) Run() int { return bits.TrailingZeros32(^t.hits) }

// Share returns the share of the calls that were hits.
func (t *Tally) Share() float64 { return float64(t.Hits()) / float64(max(1, t.calls)) }

// Chance returns how likely a call is to be a hit, for judging one that was. That
// one is left out, as it is no evidence for itself.
func (t *Tally) Chance() float64 {
	return float64(max(0, t.Hits()-1)) / float64(max(1, t.calls))
}
