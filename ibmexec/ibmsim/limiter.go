package ibmsim

import (
	"cmp"
	"math"
	"math/rand/v2"
	"time"
)

const (
	// unknownWait is named by a refusal that has no true time to name.
	unknownWait = time.Second
	// rounding keeps a bucket that is a float's error short of a token from refusing.
	rounding = 1e-9
)

// limiter enforces a Limit. Its instants count from the simulator's first call.
type limiter struct {
	Limit
	name         string
	rival, noise *rand.Rand
	nextRival    time.Duration
	inProgress   int

	tokens   float64       // TokenBucket
	refilled time.Duration // when tokens was last brought up to date

	window time.Duration   // FixedWindow, SlidingWindow
	calls  []time.Duration // those that count against the present window
}

func newLimiter(limit Limit, seed uint64) *limiter {
	l := &limiter{Limit: limit, rival: rand.New(rand.NewPCG(seed, 1)), noise: rand.New(rand.NewPCG(seed, 3))}
	if l.Rate == 0 {
		return l
	}
	l.Burst = cmp.Or(l.Burst, int(min(math.Ceil(l.Rate), math.MaxInt32)))
	l.Window = cmp.Or(l.Window, time.Second)
	l.tokens = float64(l.Burst)
	l.window = max(1, seconds(max(1, math.Round(l.Rate*l.Window.Seconds()))/l.Rate))
	l.scheduleRival()
	return l
}

// check returns 0 if a call may enter, and otherwise refuses it and returns the
// time to name. It is apart from enter because a call may come under several
// limits, and must pass them all before it counts against any.
func (l *limiter) check(now time.Duration) time.Duration {
	l.advance(now)
	switch {
	case l.Noise > 0 && l.noise.Float64() < l.Noise:
		return unknownWait
	case l.wait(now) > 0:
		if l.CountRefused {
			l.count(now)
		}
		return l.wait(now)
	case l.Concurrent > 0 && l.inProgress >= l.Concurrent:
		return unknownWait
	}
	return 0
}

// enter counts a call that has just passed check.
func (l *limiter) enter(now time.Duration) {
	l.inProgress++
	l.count(now)
}

func (l *limiter) leave() { l.inProgress-- }

// advance plays the rival's calls, and the passing of time, up to now.
func (l *limiter) advance(now time.Duration) {
	if l.Rate == 0 {
		return
	}
	for ; l.Rival > 0 && l.nextRival <= now; l.scheduleRival() {
		l.restore(l.nextRival)
		if l.CountRefused || l.wait(l.nextRival) == 0 {
			l.count(l.nextRival)
		}
	}
	l.restore(now)
}

func (l *limiter) scheduleRival() {
	if l.Rival > 0 {
		l.nextRival += max(1, seconds(l.rival.ExpFloat64()/l.Rival))
	}
}

// restore gives back the quota that time has freed by now.
func (l *limiter) restore(now time.Duration) {
	if l.Algorithm != TokenBucket {
		for len(l.calls) > 0 && l.expiry(l.calls[0]) <= now {
			l.calls = l.calls[1:]
		}
		return
	}
	for _, change := range l.Changes {
		if change.After > l.refilled && change.After < now {
			l.refill(change.After)
		}
	}
	l.refill(now)
}

func (l *limiter) refill(now time.Duration) {
	l.tokens = min(float64(l.Burst), l.tokens+(now-l.refilled).Seconds()*l.RateAt(l.refilled))
	l.refilled = now
}

// expiry is when a call stops counting against the window.
func (l *limiter) expiry(call time.Duration) time.Duration {
	if l.Algorithm == FixedWindow {
		return call.Truncate(l.window) + l.window
	}
	return call + l.window
}

// The methods below need the limiter to have advanced to now.

func (l *limiter) count(now time.Duration) {
	switch {
	case l.Rate == 0:
	case l.Algorithm == TokenBucket:
		l.tokens = max(l.tokens-1, -float64(l.Burst))
	default:
		l.calls = append(l.calls, now)
	}
}

// wait returns the time until Rate admits a call.
func (l *limiter) wait(now time.Duration) time.Duration {
	switch {
	case l.Rate == 0 || l.remaining(now) > 0:
		return 0
	case l.Algorithm == TokenBucket:
		return max(1, seconds((1-l.tokens)/l.RateAt(now)))
	}
	return l.expiry(l.calls[len(l.calls)-l.size(now)]) - now
}

// size returns how many calls Rate admits at once after a rest.
func (l *limiter) size(now time.Duration) int {
	if l.Algorithm == TokenBucket {
		return l.Burst
	}
	return int(min(max(1, math.Round(l.RateAt(now)*l.window.Seconds())), math.MaxInt32))
}

// remaining returns how many calls Rate would admit at once.
func (l *limiter) remaining(now time.Duration) int {
	if l.Algorithm == TokenBucket {
		return max(0, int(l.tokens+rounding))
	}
	return max(0, l.size(now)-len(l.calls))
}

// reset returns the time until the reset that Announcement describes.
func (l *limiter) reset(now time.Duration) time.Duration {
	switch {
	case l.Algorithm == TokenBucket:
		return seconds((float64(l.Burst) - l.tokens) / l.RateAt(now))
	case len(l.calls) == 0:
		return l.expiry(now) - now
	}
	return max(l.expiry(l.calls[0])-now, l.wait(now))
}

// seconds converts, holding absurd values to a year.
func seconds(s float64) time.Duration {
	const year = 365 * 24 * 3600
	return time.Duration(math.Round(min(s, year) * float64(time.Second)))
}
