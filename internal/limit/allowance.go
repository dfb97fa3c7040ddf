package limit

import (
	"math"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/permit"
)

// The figures of an announced allowance, in seconds and calls.
const (
	// arrivalSkew is how much later than its permit a call may reach the server.
	// Calls closer than that may overtake each other.
	arrivalSkew = 0.01
	// resetGrain is what servers round a reset up to.
	resetGrain = 1.0
	// After mostMisses refusals of calls that went on a forecast, the forecasts
	// are no use, and the rate is learned from refusals too.
	mostMisses = 3
)

// allowance follows what a server announces: how many calls remain.
//
// Those calls go at once. But an answer is a round trip old, and none comes while
// no call goes, so beyond them it needs a forecast. The reset cannot be that: it
// is rounded, and may mean a window's end, the oldest call's expiry, or a full
// bucket. So the allowance watches how Remaining comes back: bit by bit, as in a
// bucket, or else a period after each call, which is safe under any window.
type allowance struct {
	// Heard is the first of the calls abreast that brought the latest news, and
	// Remaining the most that any of them was told.
	Heard     permit.Stamp `json:"heard,omitzero"`
	Remaining int          `json:"remaining,omitempty"`
	// Left is the calls that remain as of the latest permit.
	Left float64 `json:"left,omitempty"`
	// Size is the most that were ever seen to remain, and Limit what the server
	// says that they can be, if that is more.
	Size  int `json:"size,omitempty"`
	Limit int `json:"limit,omitempty"`
	// The reset that was last named falls between Soonest and Latest.
	Soonest time.Time `json:"soonest,omitzero"`
	Latest  time.Time `json:"latest,omitzero"`

	// Binds is set once more calls have waited than were left.
	Binds bool `json:"binds,omitempty"`

	Refill refill `json:"refill,omitzero"`
	Period period `json:"period,omitzero"`
	Misses int    `json:"misses,omitempty"`
}

func (a *allowance) known() bool { return a.Heard.Serial != 0 }

// governs reports whether the announcements are enough to set the pace by. A
// single call a second may be any rate at all, rounded.
func (a *allowance) governs() bool {
	return a.known() && (a.Left >= 1 || a.forecasts()) && a.Misses < mostMisses
}

func (a *allowance) forecasts() bool {
	return a.Refill.Rate > 0 || a.Period.Seconds > 0 && (a.Limit > 1 || a.Period.Longest > 2*resetGrain)
}

// rate returns the calls a second that the allowance comes to, or 0.
func (a *allowance) rate() float64 {
	if a.Refill.Rate > 0 || a.Period.Seconds == 0 {
		return a.Refill.Rate
	}
	return float64(a.Size) / a.Period.Seconds
}

// readyAt returns when the permit after last is due.
func (a *allowance) readyAt(last permit.Stamp, load Load) time.Time {
	switch {
	case !a.forecasts():
		return time.Time{}
	case a.Refill.Rate > 0 && a.Left < 1:
		return last.At.Add(seconds((1 - a.Left) / a.Refill.Rate))
	case a.Refill.Rate > 0:
		return time.Time{}
	case a.Left >= 2 || a.Left >= 1 && (a.Refill.Absent || load.Waiting == 1):
		return time.Time{}
	case !a.Refill.Absent && (a.Left >= 1 || a.Limit > a.Size && a.Left > -1):
		// The last call is kept back, to see whether anything is refilled meanwhile.
		return instant.Later(a.Refill.Base.At, a.Heard.At).Add(seconds(a.Period.Seconds * min(0.6, 2.5/float64(a.Limit))))
	}
	due := a.Period.readyAt(last, a.Size)
	if due.Before(a.Soonest) || a.Misses > 1 && a.Period.Proven { // others draw on the allowance too
		return instant.Later(a.Latest, last.At.Add(seconds(1/a.rate())))
	}
	if a.Left >= 0 && last.At.Before(a.Latest) {
		due = earlier(due, a.Latest)
	}
	return due
}

// took counts a permit that came gap seconds after the one before.
func (a *allowance) took(stamp permit.Stamp, gap float64, load Load) {
	if a.known() {
		a.Binds = a.Binds || float64(load.Waiting) > a.Left
		a.Left = min(a.Left+a.Refill.Rate*gap, float64(a.Limit)) - 1
		a.Period.took(stamp, a.Left < 0)
	}
}

// uncounted takes in a call that used up nothing of this allowance.
func (a *allowance) uncounted(stamp permit.Stamp) {
	if a.known() && stamp.Serial > a.Heard.Serial {
		a.Left++
		a.Refill.Base.Serial++
	}
}

// lapsed reports whether a call that was told nothing shows that the server has
// stopped announcing.
func (a *allowance) lapsed(stamp permit.Stamp) bool {
	return a.known() && stamp.At.Sub(instant.Later(a.Latest, a.Heard.At)).Seconds() > resetGrain
}

// hear takes in what an accepted call was told. last is the latest permit.
func (a *allowance) hear(now time.Time, stamp, last permit.Stamp, told permit.Signals) {
	// Calls abreast arrive in any order, so each is taken to have come first.
	stamp.Serial -= int64(stamp.Abreast)
	remaining, fresh := min(max(told.Remaining, 0), math.MaxInt32-1), !a.known()
	a.Size = max(a.Size, remaining+1)
	a.Limit = max(a.Size, told.Limit)
	period := a.Period.Seconds
	if a.Period.hear(stamp, told.Reset.Seconds(), now.Sub(stamp.At).Seconds()); a.Period.Seconds > period && a.Period.Seconds > 2*resetGrain && a.Misses == 0 {
		a.Refill.Absent = false // a reset that recedes with each call may be a bucket's
	}
	if stamp.Serial < a.Heard.Serial || stamp.Serial == a.Heard.Serial && remaining <= a.Remaining {
		return
	}
	if fresh {
		a.Period.took(stamp, false)
		a.Period.took(last, false)
	}
	a.Refill.hear(stamp, remaining, a.Limit, a.Period.Seconds)
	a.Heard, a.Remaining = stamp, remaining
	// The bucket may have been full for a part of the time since.
	refilled := min(a.Refill.Rate*(last.At.Sub(stamp.At).Seconds()-arrivalSkew), float64(a.Limit-1-remaining))
	left := min(float64(remaining)-float64(last.Serial-stamp.Serial)+refilled, float64(a.Limit-1))
	if a.Refill.Rate == 0 || remaining < a.Limit-1 || left > a.Left { // a full bucket bears the forecast out
		a.Left = left
	}
	a.Soonest, a.Latest = stamp.At.Add(told.Reset-seconds(resetGrain)), now.Add(told.Reset+seconds(2*arrivalSkew))
}

// explains takes in the first refusal of an episode, and reports whether a
// forecast is to blame and has been put right. If not, there is another limit.
func (a *allowance) explains(last permit.Stamp, told permit.Signals) bool {
	if !a.governs() || told.Announced && told.Remaining > 0 || a.Left > firstBurst {
		return false
	}
	if a.Refill.Rate > 0 || a.Refill.Absent && !a.Period.lengthen() {
		a.Misses++
	}
	a.Refill.missed(float64(a.Size) / max(a.Period.Seconds, timerGrain))
	a.exhausted(last)
	return a.Misses < mostMisses
}

// exhausted takes in that calls were refused. Answers to the calls up to last
// are then out of date, and cannot be counted from.
func (a *allowance) exhausted(last permit.Stamp) {
	a.Heard, a.Remaining, a.Left = last, math.MaxInt32, 0
	a.Refill.Base = permit.Stamp{}
}

func (a *allowance) shift(d time.Duration) {
	shift(d, &a.Heard.At, &a.Soonest, &a.Latest, &a.Refill.Base.At, &a.Period.Step)
	for i := range a.Period.Sent {
		shift(d, &a.Period.Sent[i].At)
	}
}
