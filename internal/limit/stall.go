package limit

// stall tells refusals that were held up on their way from those that went too fast.
//
// When a machine stands still, the calls of that time reach the server at once, and
// a small burst refuses them at any pace. Their refusals then take that much longer.
type stall struct {
	// Quickest is the least that a refusal has taken, in seconds.
	Quickest float64 `json:"quickest,omitempty"`
	// Excused is set if the last episode was put down to a stall.
	Excused bool `json:"excused,omitempty"`
}

// timed takes in how long a refusal took.
func (s *stall) timed(lag float64) {
	if lag = max(lag, timerGrain); s.Quickest == 0 || lag < s.Quickest {
		s.Quickest = lag
	}
}

// excuses reports whether an episode's calls were held up for long enough to overrun
// a limit of the fit. If refusals are back at once, they have only become slower.
func (s *stall) excuses(e episode, f fit) bool {
	bunch := e.Pace * (max(e.Lag, e.Slowest) - 2*s.Quickest - arrivalSkew)
	s.Excused = e.Was.Pace > 0 && !e.Unpaced && bunch > max(1, f.Least/2, f.Most/4) && (e.Calls > firstBurst || !s.Excused)
	return s.Excused
}
