package actors

import "time"

// sizer adapts the size of batches to a latency target.
type sizer struct {
	target      time.Duration // 0 leaves limit at most
	limit, most int
}

// observe takes in that a call with that many items took elapsed.
func (s *sizer) observe(items int, elapsed time.Duration) {
	switch {
	case s.target == 0:
	case elapsed > s.target:
		// Cut in proportion, but by no more than half: one slow call may be luck.
		scale := max(0.5, float64(s.target)/float64(elapsed))
		s.limit = max(1, min(s.limit, int(float64(items)*scale)))
	case items >= s.limit && elapsed <= s.target/5*4:
		s.limit += min(max(1, s.limit/4), s.most-s.limit)
	}
}
