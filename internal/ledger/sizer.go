package ledger

import "time"

// sizer adapts the size of batches to a latency target.
type sizer struct {
	target      time.Duration // 0 leaves limit at most
	limit, most int
}

// headroom is the share of the target that a batch may grow to fill, so that
// jitter does not make it shrink again at once.
const headroom = 0.8

// observe takes in that a call with that many items took elapsed. One call may be
// luck, so it moves the limit by a factor of two at most.
func (s *sizer) observe(items int, elapsed time.Duration) {
	if s.target == 0 {
		return
	}
	fits := float64(items) * float64(s.target) / float64(max(elapsed, 1))
	switch {
	case elapsed <= s.target:
		grown := min(max(headroom*fits, float64(items)), 2*float64(items), float64(s.most))
		if float64(elapsed) <= headroom*float64(s.target) {
			grown = max(grown, float64(min(items+1, s.most)))
		}
		s.limit = max(s.limit, int(grown))
	case items > 1: // a call of one item is not slow for its size
		s.limit = max(1, min(s.limit, max(s.limit/2, int(fits))))
	}
}
