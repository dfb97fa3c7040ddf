package ibmsim

import (
	"cmp"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strconv"
	"time"
)

// limitsOf returns the limiters that an operation comes under.
func (s *Sim) limitsOf(operation string) []*limiter {
	limits := []*limiter{s.limit}
	if operation == getToken {
		limits[0] = s.iamLimit
	}
	for i, route := range s.cfg.RouteLimits {
		if slices.Contains(route.Operations, operation) {
			limits = append(limits, s.routeLimits[i])
		}
	}
	return limits
}

// admit puts a call to its limits, writes what they say into h, and returns how
// long the response takes. If refusal is nil, the call is in progress until leave.
func (s *Sim) admit(rt *route, h http.Header) (latency time.Duration, refusal *answer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.now()
	if s.started.IsZero() {
		s.started = now
	}
	if rt.name == getToken {
		s.stats.TokenCalls++
	} else {
		s.stats.Calls++
	}

	elapsed := now.Sub(s.started)
	var (
		refuser *limiter // of several, the one that names the latest time
		longest time.Duration
	)
	for _, l := range rt.limits {
		if wait := l.check(elapsed); wait > longest {
			refuser, longest = l, wait
		}
	}
	if refuser != nil {
		if rt.name != getToken {
			s.stats.Throttled++
		}
		return jitter(s.cfg.RefusalLatency, s.cfg.Jitter, s.random), new(refuser.refuse(h, now, elapsed, longest))
	}

	var tightest *limiter
	for _, l := range rt.limits {
		l.enter(elapsed)
		if l.Announce != AnnounceNone && (tightest == nil || l.remaining(elapsed) < tightest.remaining(elapsed)) {
			tightest = l
		}
	}
	if tightest != nil {
		tightest.announce(h, now, elapsed)
	}
	return rt.latencies.next(), nil
}

func (s *Sim) leave(rt *route) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range rt.limits {
		l.leave()
	}
}

// refuse returns the limit's refusal, and writes the headers that name the end of wait.
func (l *limiter) refuse(h http.Header, now time.Time, elapsed, wait time.Duration) answer {
	reset := roundUp(now.Add(wait), time.Second)
	switch l.Hint {
	case HintSeconds:
		h.Set("Retry-After", wholeSeconds(wait))
	case HintDate:
		h.Set("Retry-After", reset.UTC().Format(http.TimeFormat))
	case HintReset:
		if l.Rate > 0 {
			h.Set("X-RateLimit-Limit", strconv.FormatFloat(l.RateAt(elapsed)*time.Hour.Seconds(), 'f', 0, 64))
		}
		h.Set("X-RateLimit-Remaining", "0")
		h.Set("X-RateLimit-Reset", strconv.FormatInt(reset.Unix(), 10))
	case HintNone:
	}
	l.announce(h, now, elapsed)
	status := cmp.Or(l.Status, http.StatusTooManyRequests)
	if status >= http.StatusInternalServerError {
		return gatewayPage(status)
	}
	return problem(status, "rate_limit_exceeded", "Too many requests")
}

// announce writes the limit's name, and whatever else it announces.
func (l *limiter) announce(h http.Header, now time.Time, elapsed time.Duration) {
	if l.name != "" && l.Announce != AnnounceIETF {
		h.Set("X-RateLimit-Resource", l.name)
	}
	if l.Announce == AnnounceNone {
		return
	}
	size, remaining, reset := l.size(elapsed), l.remaining(elapsed), l.reset(elapsed)
	switch l.Announce {
	case AnnounceIETF:
		policy, window := cmp.Or(l.name, "default"), seconds(float64(size)/l.RateAt(elapsed))
		h.Set("RateLimit-Policy", fmt.Sprintf("%q;q=%d;w=%s", policy, size, wholeSeconds(window)))
		h.Set("RateLimit", fmt.Sprintf("%q;r=%d;t=%s", policy, remaining, wholeSeconds(reset)))
		return
	case AnnounceDelta:
		h.Set("X-RateLimit-Reset", wholeSeconds(reset))
	case AnnounceFraction:
		h.Set("X-RateLimit-Reset", thousandths(roundUp(now.Add(reset), time.Millisecond).UnixMilli()))
		h.Set("X-RateLimit-Reset-After", thousandths((reset + time.Millisecond - 1).Milliseconds()))
	default:
		h.Set("X-RateLimit-Reset", strconv.FormatInt(roundUp(now.Add(reset), time.Second).Unix(), 10))
	}
	h.Set("X-RateLimit-Limit", strconv.Itoa(size))
	h.Set("X-RateLimit-Remaining", strconv.Itoa(remaining))
}

func roundUp(t time.Time, unit time.Duration) time.Time { return t.Add(unit - 1).Truncate(unit) }

func wholeSeconds(d time.Duration) string {
	return strconv.FormatFloat(math.Ceil(d.Seconds()), 'f', 0, 64)
}

func thousandths(n int64) string { return fmt.Sprintf("%d.%03d", n/1000, n%1000) }
