package limit

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
)

// The model keeps time in seconds since its start.

type algorithm int

const (
	tokenBucket algorithm = iota
	fixedWindow
	slidingWindow
	// leakyBucket is nginx's limit_req with nodelay. Its clock ticks in whole
	// milliseconds, and its burst comes on top of one call.
	leakyBucket
)

// spelling is how a server names a time: as a hint, or as an announced reset.
type spelling int

const (
	unsaid       spelling = iota
	wholeSeconds          // seconds to go, rounded up
	wholeDate             // a date, rounded up to a second
	exactly
)

// read returns what a client makes of a wait that began at one time and is
// named in a response that is sent at another.
func (s spelling) read(wait, began, sent float64) float64 {
	switch s {
	case wholeSeconds:
		return math.Ceil(wait - rounding)
	case wholeDate:
		return max(0, math.Ceil(began+wait-rounding)-sent)
	case exactly:
		return wait
	default:
		return 0
	}
}

const rounding = 1e-9

// server is a model of what refuses calls. The zero value refuses none.
type server struct {
	algorithm           algorithm
	rate, burst, window float64
	countsRefused       bool
	changes             []change
	rival               float64 // calls a second by another client

	concurrent int
	noise      float64
	pattern    func(call int) bool // which calls are refused, at any pace
	strayAt    []float64           // the next call after each is refused
	outage     [2]float64          // from and until when every call gets a 503
	spared     float64             // the share of calls that an outage lets through

	hint, announces spelling
	boasts          int // calls that it announces under a limit that is never reached
	says503         bool

	spent, drained float64   // of a bucket, and when that was worked out
	calls          []float64 // in a window
	arrived        int
	nextRival      float64
}

type change struct{ at, rate float64 }

func (s *server) rateAt(now float64) float64 {
	rate := s.rate
	for _, c := range s.changes {
		if now >= c.at {
			rate = c.rate
		}
	}
	return rate
}

func (s *server) isBucket() bool { return s.algorithm == tokenBucket || s.algorithm == leakyBucket }

func (s *server) size(now float64) float64 {
	switch s.algorithm {
	case tokenBucket:
		return cmp.Or(s.burst, math.Ceil(s.rate))
	case leakyBucket:
		return s.burst + 1
	default:
		return math.Round(s.rateAt(now) * s.window)
	}
}

func (s *server) expiry(call float64) float64 {
	if s.algorithm == fixedWindow {
		return (math.Floor(call/s.window+rounding) + 1) * s.window
	}
	return call + s.window
}

func (s *server) advance(now float64) {
	if s.algorithm == leakyBucket {
		now = math.Floor(now*1000+rounding) / 1000
	}
	s.spent, s.drained = max(0, s.spent-(now-s.drained)*s.rateAt(s.drained)), now
	for len(s.calls) > 0 && s.expiry(s.calls[0]) <= now+rounding {
		s.calls = s.calls[1:]
	}
}

func (s *server) remaining(now float64) int {
	return max(0, int(s.size(now)-s.spent-float64(len(s.calls))+rounding))
}

func (s *server) reset(now float64) float64 {
	if s.isBucket() {
		return s.spent / s.rateAt(now)
	}
	return s.expiry(s.calls[0]) - now
}

// admit counts a call against the rate. It returns 0 if the call may pass, and
// otherwise the time until one would.
func (s *server) admit(now float64) (wait float64) {
	if s.rate == 0 {
		return 0
	}
	s.advance(now)
	admitted := s.remaining(now) > 0
	switch {
	case !admitted && !s.countsRefused:
	case s.isBucket():
		s.spent = min(s.spent+1, 2*s.size(now))
	default:
		s.calls = append(s.calls, now)
	}
	switch {
	case admitted:
		return 0
	case s.isBucket():
		return max(1e-6, (s.spent+1-s.size(now))/s.rateAt(now))
	}
	return max(1e-6, s.expiry(s.calls[len(s.calls)-int(s.size(now))])-now)
}

// refuses returns the wait to name to a call that arrives beside that many
// others, or 0 if it is accepted.
func (s *server) refuses(now float64, beside int, r *rand.Rand) float64 {
	for ; s.rival > 0 && s.nextRival <= now; s.nextRival += r.ExpFloat64() / s.rival {
		s.admit(s.nextRival)
	}
	if len(s.strayAt) > 0 && s.strayAt[0] <= now {
		s.strayAt = s.strayAt[1:]
		return 1
	}
	if s.arrived++; s.pattern != nil && s.pattern(s.arrived) {
		return 1
	}
	down := s.outage[0] <= now && now < s.outage[1] && (s.spared == 0 || r.Float64() >= s.spared)
	if down || s.noise > 0 && r.Float64() < s.noise || s.concurrent > 0 && beside >= s.concurrent {
		return 1
	}
	return s.admit(now)
}

// mostInFlight is the client's own bound, which is raised if it would hide the cap.
func (s *server) mostInFlight() int {
	if s.concurrent >= maxInFlight {
		return 10 * maxInFlight
	}
	return maxInFlight
}

// floor returns the least time in which a client that knew the limit could make
// calls of those latencies, in order.
func (s server) floor(latencies []float64) (finish float64) {
	s.rate, s.countsRefused, s.calls, s.spent, s.drained = s.rate-s.rival, false, nil, 0, 0
	var now float64
	var ends []float64
	for _, latency := range latencies {
		if len(ends) == cmp.Or(s.concurrent, maxInFlight) {
			now, ends = max(now, ends[0]), ends[1:]
		}
		for wait := s.admit(now); wait > 0; wait = s.admit(now) {
			now += wait
		}
		at, _ := slices.BinarySearch(ends, now+latency)
		ends, finish = slices.Insert(ends, at, now+latency), max(finish, now+latency)
	}
	return finish
}
