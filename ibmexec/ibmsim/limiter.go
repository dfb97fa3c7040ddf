package ibmsim

import (
	"math"
	"math/rand/v2"
	"net/http"
	"strconv"
	"time"
)

// limiter enforces a Limit. Its instants count from the first call it sees.
type limiter struct {
	Limit
	random    *rand.Rand
	nextRival time.Duration

	tokens   float64       // TokenBucket
	refilled time.Duration // when tokens was last brought up to date

	window time.Duration   // FixedWindow, SlidingWindow
	calls  []time.Duration // those that count against the present window
}

func newLimiter(limit Limit, seed uint64) *limiter {
	l := &limiter{Limit: limit, random: rand.New(rand.NewPCG(seed, 1))}
	if l.Rate == 0 {
		return l
	}
	if l.Burst == 0 {
		l.Burst = int(min(math.Ceil(l.Rate), math.MaxInt32))
	}
	if l.Window == 0 {
		l.Window = time.Second
	}
	l.tokens = float64(l.Burst)
	l.window = max(1, seconds(max(1, math.Round(l.Rate*l.Window.Seconds()))/l.Rate))
	l.scheduleRival()
	return l
}

// RateAt returns the rate in force at the given time after the first call.
func (l Limit) RateAt(elapsed time.Duration) float64 {
	rate := l.Rate
	for _, change := range l.Changes {
		if elapsed >= change.After {
			rate = change.Rate
		}
	}
	return rate
}

// Floor returns the least time in which a client that knew the limit could
// finish the given number of calls, with at most inFlight at once (0 for no
// bound). A rival is taken to get all that it asks for.
func (l Limit) Floor(calls int, latency time.Duration, inFlight int) time.Duration {
	if calls <= 0 {
		return 0
	}
	ideal := newLimiter(l.withoutRival(), 0)
	ideal.CountRefused = false
	starts := make([]time.Duration, calls)
	var now time.Duration
	for i := range starts {
		if inFlight > 0 && i >= inFlight {
			now = max(now, starts[i-inFlight]+latency)
		}
		for wait := ideal.admit(now); wait > 0; wait = ideal.admit(now) {
			now += wait
		}
		starts[i] = now
	}
	return now + latency
}

// withoutRival returns the part of the limit that the rival leaves. One that
// asks for the whole limit cannot be given it, and is ignored.
func (l Limit) withoutRival() Limit {
	left := func(rate float64) float64 {
		if rate > l.Rival {
			return rate - l.Rival
		}
		return rate
	}
	rest := l
	rest.Rate, rest.Rival, rest.Changes = left(l.Rate), 0, nil
	for _, change := range l.Changes {
		rest.Changes = append(rest.Changes, Change{change.After, left(change.Rate)})
	}
	return rest
}

// admit counts a call. It returns 0 if the call may pass, and otherwise the
// time until one would.
func (l *limiter) admit(now time.Duration) time.Duration {
	if l.Rate == 0 {
		return 0
	}
	for l.Rival > 0 && l.nextRival <= now {
		l.count(l.nextRival)
		l.scheduleRival()
	}
	return l.count(now)
}

func (l *limiter) scheduleRival() {
	if l.Rival > 0 {
		l.nextRival += max(1, seconds(l.random.ExpFloat64()/l.Rival))
	}
}

func (l *limiter) count(now time.Duration) time.Duration {
	if l.Algorithm == TokenBucket {
		return l.takeToken(now)
	}
	return l.enterWindow(now)
}

func (l *limiter) takeToken(now time.Duration) time.Duration {
	for _, change := range l.Changes {
		if change.After > l.refilled && change.After < now {
			l.refill(change.After)
		}
	}
	l.refill(now)
	const rounding = 1e-9
	if l.tokens >= 1-rounding {
		l.tokens--
		return 0
	}
	if l.CountRefused {
		l.tokens = max(l.tokens-1, -float64(l.Burst))
	}
	return max(1, seconds((1-l.tokens)/l.RateAt(now)))
}

func (l *limiter) refill(now time.Duration) {
	l.tokens = min(float64(l.Burst), l.tokens+(now-l.refilled).Seconds()*l.RateAt(l.refilled))
	l.refilled = now
}

func (l *limiter) enterWindow(now time.Duration) time.Duration {
	for len(l.calls) > 0 && l.expiry(l.calls[0]) <= now {
		l.calls = l.calls[1:]
	}
	size := int(min(max(1, math.Round(l.RateAt(now)*l.window.Seconds())), math.MaxInt32))
	if len(l.calls) < size {
		l.calls = append(l.calls, now)
		return 0
	}
	if l.CountRefused {
		l.calls = append(l.calls, now)
	}
	return l.expiry(l.calls[len(l.calls)-size]) - now
}

// expiry is when a call stops counting against the window.
func (l *limiter) expiry(call time.Duration) time.Duration {
	if l.Algorithm == FixedWindow {
		return call.Truncate(l.window) + l.window
	}
	return call + l.window
}

// hint writes the headers that name the end of wait.
func (l *limiter) hint(h http.Header, now time.Time, elapsed, wait time.Duration) {
	reset := now.Add(wait + time.Second - 1).Truncate(time.Second)
	switch l.Hint {
	case HintSeconds:
		h.Set("Retry-After", strconv.FormatFloat(math.Ceil(wait.Seconds()), 'f', 0, 64))
	case HintDate:
		h.Set("Retry-After", reset.UTC().Format(http.TimeFormat))
	case HintReset:
		h.Set("X-RateLimit-Limit", strconv.FormatFloat(l.RateAt(elapsed)*time.Hour.Seconds(), 'f', 0, 64))
		h.Set("X-RateLimit-Remaining", "0")
		h.Set("X-RateLimit-Reset", strconv.FormatInt(reset.Unix(), 10))
	case HintNone:
	}
}

// seconds converts, holding absurd values to a year.
func seconds(s float64) time.Duration {
	const year = 365 * 24 * 3600
	return time.Duration(math.Round(min(s, year) * float64(time.Second)))
}
