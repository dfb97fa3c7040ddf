package limit

import "github.com/sluice-actors/sluice/internal/permit"

const (
	// refillCalls is how many calls a measurement must span to replace a higher
	// rate. It is then good to 5%.
	refillCalls = 20
	// refillStep is how much faster to go when a bucket is full at every call, so
	// that its rate cannot be measured.
	refillStep = 1.25
)

// refill measures how fast an announced allowance comes back, if it does so bit
// by bit. It errs low, and what it misses shows in the next announcement.
type refill struct {
	// Base is the call from which to measure, and Remaining what it was told.
	Base      permit.Stamp `json:"base,omitzero"`
	Remaining int          `json:"remaining,omitempty"`
	// Rate is 0 unless a refill has been seen. Absent is set if none came where a
	// bucket would have shown one.
	Rate float64 `json:"rate,omitempty"`
	// Measured is set once Rate is from refillCalls or more.
	Measured bool `json:"measured,omitempty"`
	Absent   bool `json:"absent,omitempty"`
}

// hear takes in that a call was told of so many remaining out of size. period
// is how long the allowance takes to come back if it is a window.
func (r *refill) hear(stamp permit.Stamp, remaining, size int, period float64) {
	full, wasFull := remaining >= size-1, r.Remaining >= size-1
	calls, elapsed := float64(stamp.Serial-r.Base.Serial), max(0, stamp.At.Sub(r.Base.At).Seconds())
	gained := float64(remaining-r.Remaining) + calls
	if !wasFull { // a fraction of a call may have been there already
		gained--
	}
	rate := min(gained/(elapsed+arrivalSkew), mostPace)
	switch {
	case r.Base.Serial == 0 || calls <= 0:
	case full && wasFull && !r.Absent && calls < float64(size)/2+1 && elapsed < period*0.9:
		r.Rate = max(r.Rate, min(refillStep*rate, mostPace))
	case full:
	case r.Rate > 0 && gained >= refillCalls:
		r.Rate, r.Measured = rate, true
	case r.Rate > 0 || gained > 0 && !r.Absent && elapsed < period*0.9:
		r.Rate = max(r.Rate, rate)
	case gained <= 0 && elapsed >= period*min(0.5, 2.4/float64(size)):
		r.Absent = true
	}
	if full || r.Base.Serial == 0 || calls == 0 {
		r.Base, r.Remaining = stamp, remaining
	}
}

// missed takes in a refusal, which shows that less came back than was thought.
// If a window comes to about the same rate, it was a window all along.
func (r *refill) missed(windowRate float64) {
	if r.Rate < 2*windowRate && !r.Measured {
		r.Rate = 0
	}
	*r = refill{Rate: r.Rate / 2, Absent: r.Rate == 0, Measured: r.Measured}
}
