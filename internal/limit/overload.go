package limit

import (
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/permit"
)

// mostPatience is the longest that 503s for every call are put down to a limit.
const mostPatience = 2 * mostPause

// overload tells what 503s mean. Those that end when calls slow down are
// refusals by a limit, and those that go on for every call are an outage.
type overload struct {
	// Limit is set while 503s are taken for refusals, and Outage while they have
	// proved not to be.
	Limit  bool `json:"limit,omitempty"`
	Outage bool `json:"outage,omitempty"`
	// Since is the first 503 that no accepted call has followed.
	Since permit.Stamp `json:"since,omitzero"`

	// Answered is when an accepted call last ended.
	Answered time.Time `json:"answered,omitzero"`

	// Ended is when the last outage did, and Lasted its seconds. If 503s are soon
	// back, it was a slow limit, and Patience is how long they may go on.
	Ended    time.Time `json:"ended,omitzero"`
	Lasted   float64   `json:"lasted,omitempty"`
	Patience float64   `json:"patience,omitempty"`
}

// passed takes in an accepted call, and reports whether it follows the 503s.
func (o *overload) passed(now time.Time, stamp permit.Stamp) bool {
	if o.Limit {
		o.Answered = now
	}
	if o.Since.Serial == 0 || stamp.Serial < o.Since.Serial {
		return false
	}
	if o.Outage {
		o.Ended, o.Lasted = stamp.At, stamp.At.Sub(o.Since.At).Seconds()
	}
	o.Outage, o.Since = false, permit.Stamp{}
	return true
}

// heed takes a 503 for a refusal, and reports whether it is the first since a
// call was accepted.
func (o *overload) heed(stamp permit.Stamp) (first bool) {
	if o.Limit = true; o.Since.Serial != 0 {
		return false
	}
	if o.Since = stamp; stamp.At.Sub(o.Ended).Seconds() < firstPause {
		o.Patience = min(2*o.Lasted, mostPatience)
	}
	return true
}

// persists reports whether a 503 shows an outage: no call has been accepted for
// longer than a limit, which is expected to take one every so many seconds,
// would explain.
func (o *overload) persists(stamp permit.Stamp, every float64) bool {
	if o.Since.Serial == 0 || stamp.At.Sub(instant.Later(o.Since.At, o.Answered)).Seconds() < max(firstPause, o.Patience, every) {
		return false
	}
	o.Limit, o.Outage = false, true
	return true
}
