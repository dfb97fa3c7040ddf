package lease

import (
	"time"

	"github.com/sluice-actors/sluice/internal/limit"
)

const (
	// shortSpan takes the place of Span while the count is exact. It leaves time
	// for an exchange with a store whose round trip is at most nearTrip.
	shortSpan, nearTrip = 20 * time.Millisecond, 5 * time.Millisecond
	// An exact count costs two exchanges for each call, so it is kept only while
	// permits are at least exactInterval apart, and for the first exactCalls, whose
	// spacing says little of the rate to come.
	exactInterval, exactCalls = 4 * time.Millisecond, 200
	// A cap on concurrent calls shows within exactRuns refusals.
	exactRuns = 5
)

// needsExactCount reports whether the learner is still finding out what kind of
// limit it has met. It tells a cap from a rate by the number in flight at each
// refusal, which whole spans and late reports would blur.
func (s *State) needsExactCount(r Request, others limit.Load) bool {
	for _, m := range s.Members {
		if m.Wants > 0 && m.Added == (Added{}) {
			return false // a process of release 91309ed keeps no count, and takes whole spans
		}
	}
	switch {
	case r.Trip > nearTrip:
		return false
	case others.Waiting+r.Load.Waiting < 2: // nothing presses on the limit
		return false
	case s.cfg.Rate > 0 && s.Belief().Kind == limit.None: // the ceiling is under any limit
		return false
	}
	return s.Learner.Estimate.Runs <= exactRuns && (s.Interval() >= exactInterval || s.Learner.Last.Serial < exactCalls)
}
