package limit

import (
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
)

// The figures of a cap on concurrent calls.
const (
	// A server sees fewer calls than are in flight, as some are on the wire. So
	// counts that differ by one part in capBlur are taken to be the same.
	capBlur = 8
	// Calls of under briefCall seconds are on the wire so much that that is at least one.
	briefCall = 0.05
	// A cap that has proved wrong must be matched twice as often the next time,
	// up to mostMatches.
	mostMatches = 8
	// Raising a cap that holds costs one refusal, and any pause that it names. So
	// it is tried after capCalls, and after capPauses times that pause.
	capCalls  = 200
	capPauses = 40
	// After capRaises in a row the cap is gone or far higher, and is dropped.
	capRaises = 3
	// A new cap is on probation for so many times its calls. They are then spaced,
	// at probationPace times what the cap comes to, so that a rate refuses few.
	probationLaps = 3
	probationPace = 1.3
	// The call that tries to raise a cap goes at trialPace times that. A rate that
	// was taken for the cap would refuse it if it went at once.
	trialPace = 1.1
)

// concurrency finds out whether a limit is a cap on concurrent calls.
//
// A rate refuses a call whatever number is in flight. A cap refuses the very
// first call that goes beyond the number at which it refused before. When that
// has happened the cap is believed, and calls are no longer paced. A refusal
// well under the cap then shows that it was a rate after all.
type concurrency struct {
	// Suspected is the number in flight at the last refusal, and Beyond the
	// serial of the first call since then that clearly exceeded it.
	Suspected int   `json:"suspected,omitempty"`
	Beyond    int64 `json:"beyond,omitempty"`
	// Matches counts such refusals in a row, and Wrong how many more it takes.
	Matches int `json:"matches,omitempty"`
	Wrong   int `json:"wrong,omitempty"`
	// Dropped is set once a cap has been outgrown and kept as a suspect. A rate can pass
	// for a cap again and again, so that is done only once.
	Dropped bool `json:"dropped,omitempty"`

	// Cap is 0 unless one is believed.
	Cap int `json:"cap,omitempty"`
	// PacedTo is the serial up to which a new cap is on probation.
	PacedTo int64 `json:"paced_to,omitempty"`
	// One call may exceed the cap from RaiseAt and serial RaiseFrom on. Trial is
	// its serial while it is under way, and Raises counts those that passed.
	RaiseAt   time.Time `json:"raise_at,omitzero"`
	RaiseFrom int64     `json:"raise_from,omitempty"`
	Trial     int64     `json:"trial,omitempty"`
	Raises    int       `json:"raises,omitempty"`
}

// most returns how many calls may be in flight, or 0 for any number.
func (c *concurrency) most(now time.Time, last permit.Stamp) int {
	if c.Trial != 0 || c.raising(now, last) { // a trial that is refused takes no call's place
		return c.Cap + 1
	}
	return c.Cap
}

func (c *concurrency) raising(now time.Time, last permit.Stamp) bool {
	return c.Cap > 0 && last.Serial >= c.RaiseFrom && !now.Before(c.RaiseAt)
}

// interval returns the spacing of the permit after last, for calls of that latency.
func (c *concurrency) interval(last permit.Stamp, inFlight int, latency float64) time.Duration {
	switch {
	case inFlight >= c.Cap:
		return seconds(latency / float64(c.Cap) / trialPace)
	case last.Serial < c.PacedTo:
		return seconds(latency / float64(c.Cap) / probationPace)
	}
	return 0
}

// took counts a permit, for a call that is brief or not.
func (c *concurrency) took(stamp permit.Stamp, brief bool) {
	margin := (c.Suspected + 2) / capBlur
	if brief {
		margin = max(margin, 1)
	}
	if c.Beyond == 0 && c.Suspected > 0 && stamp.Beside >= c.Suspected+margin {
		c.Beyond = stamp.Serial
	}
	if c.Cap > 0 && stamp.Beside >= c.Cap && c.Trial == 0 && c.raising(stamp.At, stamp) {
		c.Trial, c.RaiseFrom = stamp.Serial, stamp.Serial+capCalls
	}
}

// expects reports whether a call went beyond the number that has been refused before.
func (c *concurrency) expects(stamp permit.Stamp) bool {
	return c.Cap > 0 && (stamp.Serial == c.Trial || stamp.Beside >= c.Suspected)
}

// passed takes in an accepted call, and reports whether that ended the cap.
func (c *concurrency) passed(now time.Time, stamp, last permit.Stamp) (dropped bool) {
	if c.Cap == 0 || stamp.Serial != c.Trial {
		return false
	}
	// Another call may just have ended, so the new cap has to last a while too.
	c.Cap, c.Raises, c.Trial = c.Cap+1, c.Raises+1, 0
	c.RaiseAt, c.RaiseFrom = now.Add(seconds(2*roundTrip)), last.Serial+int64(2*c.Cap)
	switch dropped = c.Raises >= capRaises; {
	case dropped && c.Dropped:
		*c = concurrency{}
	case dropped: // if that was luck, the next refusal shows it
		*c = concurrency{Suspected: c.Suspected, Dropped: true}
	}
	return dropped
}

// suspect takes in an episode while no cap is believed. rate is set if there is
// evidence against one.
func (c *concurrency) suspect(now time.Time, e episode, rate bool) {
	first, hint, told := e.First, seconds(e.Hint), e.Capped
	first.Beside = e.Beside
	blur := c.Suspected / capBlur
	switch {
	case c.Suspected == 0:
	case first.Beside > 2*c.Suspected || 2*first.Beside < c.Suspected:
		c.Matches, c.Wrong = 0, max(c.Wrong, 2)
	case first.Beside < c.Suspected-blur || c.Beyond != 0 && first.Serial > c.Beyond+int64(c.Suspected/2):
		c.Matches, c.Wrong = 0, max(c.Wrong, 1)
	default:
		c.Matches++
		first.Beside = min(first.Beside, c.Suspected)
	}
	c.Suspected, c.Beyond = first.Beside, 0
	if told || !rate && c.Matches > c.Wrong {
		c.Cap, c.PacedTo = first.Beside, first.Serial+int64(probationLaps*first.Beside)
		c.hold(now, first, hint)
		if !told && c.Cap < firstBurst { // one call more or less matters, so make sure
			c.RaiseAt, c.RaiseFrom, c.Raises = now, first.Serial+2*firstBurst, capRaises-1
		}
	}
}

// rested takes in a rest between waves of calls. Equal waves empty a bucket with
// equal numbers in flight, so a match across a rest would prove nothing.
func (c *concurrency) rested() {
	if c.Cap == 0 {
		*c = concurrency{Wrong: c.Wrong}
	}
}

// explains takes in a refusal while a cap is believed. If the cap cannot have
// caused it, the belief ends.
func (c *concurrency) explains(now time.Time, stamp permit.Stamp, hint time.Duration) bool {
	least := c.Suspected
	if hint == 0 && stamp.Serial > c.PacedTo { // it costs little to feel for the exact number
		least -= (c.Suspected + capBlur/2) / capBlur
	}
	if stamp.Beside < least {
		*c = concurrency{Wrong: min(2*c.Wrong+1, mostMatches)}
		return false
	}
	c.Cap = min(c.Cap, stamp.Beside)
	c.hold(now, stamp, hint)
	return true
}

func (c *concurrency) hold(now time.Time, refused permit.Stamp, hint time.Duration) {
	c.RaiseAt, c.RaiseFrom = now.Add(seconds(capPauses*hint.Seconds())), refused.Serial+capCalls
	c.Trial, c.Raises = 0, 0
}
