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
)

// burst follows what a limit has saved up since its last refusal, and says when
// to spend it.
type burst struct {
	// Saved is the calls that the limit is believed to take at once, as of the
	// latest permit, and Room the most that any limit of the fit would.
	Saved float64 `json:"saved,omitempty"`
	Room  float64 `json:"room,omitempty"`
	// Deep is what the slowest and deepest of them would.
	Deep float64 `json:"deep,omitempty"`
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
func (b *burst) interval(f fit, waves bool, paced time.Duration, load Load) time.Duration {
	switch waiting := float64(load.Waiting); {
	case b.spare() >= 1 && (b.Spending || waiting > 0 && waiting <= b.spare()):
		return 0
	case waves && b.Wave && !f.sure() && waiting > 0 && waiting <= 2*f.Most:
		// No limit of the fit refuses a wave that is spread evenly up to when the
		// slowest could take its last call.
		return seconds(max((waiting-b.Deep)/f.Low/waiting, 1/f.High))
	case b.exploring(f):
		return min(paced, seconds(1/(f.Low+burstRisk/max(b.Lag, roundTrip/10))))
	}
	return paced
}

// took counts a permit that came gap seconds after the one before, and after a
// lull in demand or not. It reports whether that was a full rest.
func (b *burst) took(f fit, gap float64, lull bool) (rested bool) {
	b.Saved = min(b.Saved+f.rate()*gap, f.Least)
	b.Room = min(b.Room+f.High*gap, max(f.Most, 1))
	rested = lull && b.Saved >= f.Least && b.Room >= f.Most
	b.Saved, b.Room = max(b.Saved-1, 0), b.Room-1
	b.Deep = max(min(b.Deep+f.Low*gap, f.Most)-1, 0)
	b.Spending, b.Wave = b.Spending || rested, b.Wave || rested
	b.Spending = b.Spending && (b.spare() >= 1 || b.exploring(f))
	return rested
}

// bypassed counts a call that went without a permit, and may have drawn on the burst.
func (b *burst) bypassed() { b.Saved, b.Deep = max(b.Saved-1, 0), max(b.Deep-1, 0) }

// outgrown reports whether calls at that pace have got further than any limit of
// the fit would have let them.
func (b *burst) outgrown(f fit, pace float64) bool {
	return f.found() && -b.Room > overdraft+max(0, pace-f.High)*b.Lag
}

// emptied takes in a refusal that took lag seconds to arrive.
func (b *burst) emptied(lag float64) { *b = burst{Room: 1, Lag: lag} }
