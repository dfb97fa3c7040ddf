package limit

import "time"

// The figures of a burst.
const (
	// burstRisk is how many calls may be refused in finding out how much of a
	// burst that is in doubt is there.
	burstRisk = 8
	// burstDoubt is the share of a burst that may be in doubt without that.
	burstDoubt = 0.2
	// A run has outgrown a fit once it is more than overdraft calls beyond what
	// the fit allows, over and above those whose refusal may be on its way.
	overdraft = 2
	// What is saved is spread over the last calls of a job, from endSpread times as many.
	endSpread = 5
)

// burst follows what a limit has saved up since its last refusal, and says when
// to spend it.
type burst struct {
	// Saved is the calls that the limit is believed to take at once, as of the
	// latest permit, and Room the most that any limit of the fit would.
	Saved float64 `json:"saved,omitempty"`
	Room  float64 `json:"room,omitempty"`
	// Spending is set from a rest until the burst is gone. Under steady demand it
	// is kept, as a cushion for a pace that is a little too high.
	Spending bool `json:"spending,omitempty"`
	// Wave is set from a rest until the next refusal.
	Wave bool `json:"wave,omitempty"`
	// Lag is how long a refusal takes, in seconds.
	Lag float64 `json:"lag,omitempty"`
}

// spare is what Saved leaves to spend. One call is kept for rounding.
func (b *burst) spare() float64 { return b.Saved - 1 }

func (b *burst) exploring(f fit) bool {
	return b.Spending && f.Least < (1-burstDoubt)*f.Most-1 && b.Room >= 1
}

// interval shortens the spacing of permits while the burst lasts. It is spent
// after a rest, and on the last calls of a job.
func (b *burst) interval(f fit, paced time.Duration, load Load) time.Duration {
	switch waiting := float64(load.Waiting); {
	case b.spare() >= 1 && (b.Spending || waiting > 0 && waiting <= b.spare()):
		return 0
	case b.spare() >= 1 && waiting > 0 && waiting <= endSpread*b.spare(): // the calls in flight may not allow more
		return min(paced, seconds((waiting-b.spare())/f.cautious()/waiting))
	case b.exploring(f):
		return min(paced, seconds(1/(f.Low+burstRisk/max(b.Lag, roundTrip/10))))
	}
	return paced
}

// took counts a permit that came gap seconds after the one before, and after a
// lull in demand or not. It reports whether that was a full rest.
func (b *burst) took(f fit, gap float64, lull bool) (rested bool) {
	b.Saved = min(b.Saved+f.cautious()*gap, f.Least)
	b.Room = min(b.Room+f.High*gap, max(f.Most, 1))
	rested = lull && b.Saved >= f.Least && b.Room >= f.Most
	b.Saved, b.Room = max(b.Saved-1, 0), b.Room-1
	b.Spending, b.Wave = b.Spending || rested, b.Wave || rested
	b.Spending = b.Spending && (b.spare() >= 1 || b.exploring(f))
	return rested
}

// bypassed counts a call that went without a permit, and may have drawn on the burst.
func (b *burst) bypassed() { b.Saved = max(b.Saved-1, 0) }

// overdrawn returns by how many calls those at that pace have got further than any
// limit of the fit would have let them. Those whose refusal may be on its way do
// not count.
func (b *burst) overdrawn(f fit, pace float64) float64 { return -b.Room - max(0, pace-f.High)*b.Lag }

// emptied takes in a refusal that took lag seconds to arrive.
func (b *burst) emptied(lag float64) { *b = burst{Room: 1, Lag: lag} }
