package limit

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/permit"
)

// periodSteps bounds the log of a period. Each round may fall behind by one step.
const periodSteps = 48

// period forecasts an allowance that comes back a window at a time. No window,
// fixed or sliding, refuses a call that goes a whole period after the call that
// is one allowance before it.
//
// It keeps a short log for that, in which the calls of a periodSteps-th of the period
// count as if all had gone with the last of them.
type period struct {
	// Seconds is the period, which is taken to be whole, and Longest the most that
	// the rounded resets allow. Proven is set once a call has passed on it.
	Seconds float64 `json:"seconds,omitempty"`
	Longest float64 `json:"longest,omitempty"`
	Proven  bool    `json:"proven,omitempty"`
	// Rumour is a longer period that one reset has shown. It takes a second to count.
	Rumour float64 `json:"rumour,omitempty"`
	// Trial is the call that tries the forecast, while its answer is awaited.
	Trial int64 `json:"trial,omitempty"`

	// Sent has the last call of each step, and Step is when the latest step began.
	Sent []permit.Stamp `json:"sent,omitempty"`
	Step time.Time      `json:"step,omitzero"`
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
		if p.Seconds == 0 || p.Rumour > p.Seconds {
			p.Seconds, p.Proven = min(whole, cmp.Or(p.Rumour, whole)), false
		}
		p.Rumour = whole
	}
}

// took counts a permit, which was given on this forecast or not.
func (p *period) took(stamp permit.Stamp, forecast bool) {
	// A round that goes at once is lost at once, so its first call goes ahead
	// for as long as the period may be a longer one.
	first := len(p.Sent) > 0 && p.Seconds > resetGrain && p.Seconds+resetGrain <= p.Longest &&
		stamp.At.Sub(p.Sent[len(p.Sent)-1].At).Seconds() > p.Seconds/2
	if n := len(p.Sent); n > 0 && stamp.At.Sub(p.Step).Seconds() < p.Seconds/periodSteps {
		p.Sent = p.Sent[:n-1]
	} else {
		p.Step = stamp.At
	}
	// A call from a period ago delays no other, but the period may yet be lengthened.
	for len(p.Sent) > 1 && (len(p.Sent) >= 2*periodSteps || stamp.At.Sub(p.Sent[1].At).Seconds() > p.Longest) {
		p.Sent = p.Sent[1:]
	}
	p.Sent = append(p.Sent, permit.Stamp{At: stamp.At, Serial: stamp.Serial})
	if forecast && (first || !p.Proven && p.Trial == 0) {
		p.Trial = stamp.Serial
	}
}

// readyAt returns when the permit after last is due.
func (p *period) readyAt(last permit.Stamp, size int) time.Time {
	due := last.At
	if i := slices.IndexFunc(p.Sent, func(s permit.Stamp) bool { return s.Serial > last.Serial-int64(size) }); i >= 0 {
		due = p.Sent[i].At
	}
	if due = due.Add(seconds(p.Seconds + arrivalSkew)); last.Serial == p.Trial { // only one call is risked
		due = instant.Later(due, last.At.Add(seconds(roundTrip+arrivalSkew)))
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
