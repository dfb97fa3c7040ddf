package limit

import (
	"math"
	"time"
)

// The figures of the search, in seconds and calls. Its window is the calls that
// it sends in one round trip, which is also how many a limit can refuse before
// the first refusal is back.
const (
	// firstBurst calls go at once, and that is the first window. Nearly every
	// limit allows as many.
	firstBurst = 4
	// roundTrip is the longest that a refusal is expected to take. A call that
	// has gone unrefused for so long is evidence, although it has not ended.
	roundTrip = 0.2

	// The window doubles each round trip for as long as losing all of it is
	// affordable: up to riskCalls, and riskShare of the calls made and waiting.
	// That is about half of the refusals that a job is meant to draw at most.
	doubling  = 0.69 // ln 2
	riskCalls = 9
	riskShare = 0.01
	// It creeps for the first wary calls, in which a slow limit shows, unless the
	// job can afford to lose as many.
	wary = 2 * firstBurst
	// A largeJob can. From there the window grows faster in proportion to the job,
	// up to mostBoldness times, as the steps below what it can afford only cost time.
	largeJob, mostBoldness = 500, 2
	// creeping is how much each call widens the window beyond that.
	creeping = 0.03
	// A burst is seldom more than deepCalls, or deepShare of a job that takes a
	// minute. Once that many have passed there is probably no limit near, and the
	// window doubles again.
	deepCalls = 100
	deepShare = 0.125

	// A job of up to smallJob calls would be over before a search could pay for
	// itself. Once its first calls have passed, the rest go in half a round trip.
	smallJob = 32
	// A job of up to oneFlight calls takes as long as one call without a quota.
	// If that is long, the search is all of the delay, so each call widens
	// the window by one, up to flightRisk.
	oneFlight  = 100
	flightRisk = oneFlight / 3
	// firstAnswer is how long a larger job waits at the first window for an
	// answer, which may announce the limit.
	firstAnswer = 1.0

	// timerGrain is the shortest spacing that a timer can keep.
	timerGrain = 0.001
	timerBunch = 10
)

// search is the state of a Learner that has met no limit.
type search struct {
	window   float64
	latency  *float64 // nil before any answer
	sent     int64
	pressing int
	// again is set if a limit was believed before. It may still be there.
	again bool
}

// trip returns the round trip over which the window is spread.
func (s search) trip() float64 {
	if s.latency == nil {
		return roundTrip
	}
	return min(*s.latency, roundTrip)
}

// quick reports whether calls come back sooner than a refusal may.
func (s search) quick() bool { return s.trip() < roundTrip }

// spaced reports whether a timer can spread the window over a round trip, if only in
// bunches of timerBunch.
func (s search) spaced() bool { return s.trip() >= timerGrain*max(1, s.window/timerBunch) }

// overdue reports whether quick calls have stopped coming back. They may be on
// their way to being refused.
func (s search) overdue(load Load) bool {
	return s.quick() && float64(load.InFlight) > s.window+1
}

// interval returns the spacing of permits.
func (s search) interval(load Load) time.Duration {
	window := s.window
	if load.Waiting > 0 && s.pressing+load.Waiting <= smallJob && (s.latency != nil || s.sent >= 2*firstBurst) {
		window = max(window, 2*smallJob)
	}
	switch {
	case s.sent < firstBurst:
		return 0
	case s.sent == firstBurst && (s.latency == nil || load.InFlight > 0) && load.Waiting > smallJob:
		return seconds(roundTrip + arrivalSkew) // a large job can wait for their fate
	case window == s.window && (s.overdue(load) || s.quick() && s.sent < deepCalls && float64(load.InFlight) >= window):
		return seconds(roundTrip / 2)
	case float64(load.InFlight) >= window: // calls that hang must not stop the search
		return seconds(roundTrip / window)
	case !s.spaced():
		return 0 // the window is bound enough
	}
	return seconds(s.trip() / window)
}

// widened returns the window after one more call that had to wait for it.
func (s search) widened(load Load) float64 {
	sent := float64(s.sent)
	job, growth := sent+float64(load.Waiting), creeping
	boldness := min(job/largeJob, mostBoldness)
	if s.again {
		boldness = 0
	}
	switch {
	case sent < firstBurst:
		growth = 0
	case s.latency == nil && load.Waiting > 0 && job <= oneFlight:
		growth = min(1, max(0, flightRisk-s.window))
	case s.latency == nil && sent < firstBurst*firstAnswer/roundTrip:
		growth = 0
	case s.window > float64(2*(load.InFlight+smallJob)): // it is not what holds calls back
		growth = 0
	case s.overdue(load):
		growth = 1 // if they hang, each needs a place of its own
	case sent < wary && job < largeJob:
	case float64(s.pressing) > max(deepCalls, deepShare*job), sent > 2*deepCalls+deepShare*job:
		growth = max(doubling, boldness*boldness)
	case s.window < riskCalls*s.trip()/roundTrip+riskShare*job:
		growth = max(doubling, boldness)
	default:
		growth *= max(1, math.Sqrt(boldness))
	}
	return min(s.window+growth, mostPace)
}
