package limit

import (
	"math"
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
)

// period forecasts an allowance that comes back a window at a time. No window,
// fixed or sliding, refuses a call that goes a whole period after the call that
// is one allowance before it.
//
// It keeps no log of calls for that. It counts them off in rounds of one
// allowance, and keeps the line at an even pace that each round stayed ahead of.
type period struct {
	// Seconds is the period, which is taken to be whole, and Longest the most that
	// the rounded resets allow. Proven is set once a call has passed on it.
	Seconds float64 `json:"seconds,omitempty"`
	Longest float64 `json:"longest,omitempty"`
	Proven  bool    `json:"proven,omitempty"`
	// Trial is the first call that went on a period that is not proven.
	Trial int64 `json:"trial,omitempty"`

	// First is the first call of this round. Start is when its line begins, and
	// Before when that of the round before did.
	First  int64     `json:"first,omitempty"`
	Start  time.Time `json:"start,omitzero"`
	Before time.Time `json:"before,omitzero"`
	// Ended is when the last call of the round before went.
	Ended time.Time `json:"ended,omitzero"`
}

// hear takes in the reset that a call was told, and how long that call took.
func (p *period) hear(stamp permit.Stamp, reset, latency float64) {
	if p.Trial != 0 && stamp.Serial >= p.Trial {
		p.Proven, p.Trial = true, 0
	}
	if reset <= 0 {
		return
	}
	p.Longest = max(p.Longest, reset+latency)
	if whole := min(max(resetGrain, math.Floor(reset+timerGrain)), p.Longest); whole > p.Seconds {
		p.Seconds, p.Proven = whole, false
	}
}

// begin starts the first round with the calls from first to last.
func (p *period) begin(first, last permit.Stamp, size int) {
	p.First, p.Start = first.Serial, first.At
	p.took(last, 0, size, false)
}

// offset returns how far into its round the line has a call.
func (p *period) offset(serial int64, size int) time.Duration {
	return seconds(float64(serial-p.First) * p.Seconds / float64(size))
}

// took counts a permit, which was given on this forecast or not.
func (p *period) took(stamp permit.Stamp, gap float64, size int, forecast bool) {
	if stamp.Serial-p.First >= int64(size) {
		p.First, p.Before, p.Start = stamp.Serial, p.Start, stamp.At
		p.Ended = stamp.At.Add(-seconds(gap))
	}
	p.Start = later(p.Start, stamp.At.Add(-p.offset(stamp.Serial, size)))
	if forecast && !p.Proven && p.Trial == 0 {
		p.Trial = stamp.Serial
	}
}

// readyAt returns when the permit after last is due.
func (p *period) readyAt(last permit.Stamp, size int) time.Time {
	due := p.Start
	if next := last.Serial + 1; next-p.First < int64(size) && !p.Before.IsZero() {
		due = earlier(p.Before.Add(p.offset(next, size)), p.Ended)
	}
	if due = due.Add(seconds(p.Seconds + arrivalSkew)); last.Serial == p.Trial { // only one call is risked
		due = later(due, last.At.Add(seconds(roundTrip+arrivalSkew)))
	}
	return due
}

// lengthen takes in that a call on this forecast was refused, and reports whether
// a longer period can explain that.
func (p *period) lengthen() bool {
	if p.Proven || p.Seconds+resetGrain > p.Longest {
		p.Proven = true
		return false
	}
	p.Seconds, p.Trial = p.Seconds+resetGrain, 0
	return true
}
