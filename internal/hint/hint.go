// Package hint reads what an HTTP response says about limits: whether it is a
// refusal, when to come back, and what is left of an allowance. It is handed the
// time, and keeps no state.
//
// To teach it an API, add a row to refusals in verdict.go, or to families in
// allowance.go.
package hint

import (
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const (
	// maxWait is the longest wait that is believed: that of a daily quota.
	maxWait = 24 * time.Hour
	// absurdWait stands in for a longer one, which is more likely to be in another
	// unit than true. A refusal a minute is what it costs if it is true.
	absurdWait = time.Minute
	// A number without a unit above maxSeconds is as likely to be a short wait in
	// milliseconds as the rest of a day in seconds. doubtedWait stands in for it,
	// which is long enough that requests end at once, as they should if it is true.
	maxSeconds  = 3600 + 60 // an hourly limit, and a margin that its server may add
	doubtedWait = 10 * time.Minute

	// Seconds since 1970 have lain between these since 1973, and will for ages.
	minEpoch, maxEpoch = 1e8, 1e11
)

// Parse returns how long the headers of a refusal ask a client to wait, or 0.
func Parse(h http.Header, now time.Time) time.Duration {
	now = serverTime(h, now)
	if wait := retryAfter(h, now); wait > 0 {
		return wait
	}
	// An allowance that has calls left is not the one that refused.
	var wait time.Duration
	for _, a := range allowances(h, now) {
		if a.remaining <= 0 {
			wait = max(wait, a.nextCall())
		}
	}
	return wait
}

// millisecondHeaders are preferred to Retry-After, as they are more precise.
var millisecondHeaders = []string{"Retry-After-Ms", "X-Ms-Retry-After-Ms"}

func retryAfter(h http.Header, now time.Time) time.Duration {
	for _, key := range millisecondHeaders {
		if ms, ok := parseNumber(first(h, key)); ok && ms > 0 {
			return believable(ms / 1000)
		}
	}
	return parseWait(first(h, "Retry-After"), now)
}

// serverTime returns the time on the server's clock, against which its dates are
// measured. Date has only whole seconds, so now is used while it agrees.
func serverTime(h http.Header, now time.Time) time.Time {
	served, err := http.ParseTime(first(h, "Date"))
	if err != nil || !now.Before(served) && now.Sub(served) < time.Second {
		return now
	}
	return served
}

// parseWait reads a wait or an instant, and returns 0 for neither or for the
// past. A header's name does not settle its unit, so shape and size decide.
func parseWait(text string, now time.Time) time.Duration {
	if text == "" {
		return 0
	}
	if n, ok := parseNumber(text); ok {
		if maxSeconds < n && n <= maxWait.Seconds() {
			return doubtedWait
		}
		if n < minEpoch {
			return believable(n)
		}
		for range 3 { // it may count milliseconds, microseconds or nanoseconds
			if n >= maxEpoch {
				n /= 1000
			}
		}
		return believable(n - float64(now.Unix()) - float64(now.Nanosecond())/1e9)
	}
	if wait, err := time.ParseDuration(text); err == nil {
		return believable(wait.Seconds())
	}
	instant, err := http.ParseTime(text)
	if err != nil {
		if instant, err = time.Parse(time.RFC3339, text); err != nil {
			return 0
		}
	}
	return believable(instant.Sub(now).Seconds())
}

func believable(seconds float64) time.Duration {
	if seconds > maxWait.Seconds() {
		return absurdWait
	}
	// A float64 holds today's epoch to less than a microsecond.
	return time.Duration(math.Round(max(seconds, 0)*1e6)) * time.Microsecond
}

// parseNumber reads digits with an optional fraction.
func parseNumber(text string) (float64, bool) {
	if text == "" || strings.Trim(text, "0123456789.") != "" {
		return 0, false
	}
	n, err := strconv.ParseFloat(text, 64)
	return n, err == nil || math.IsInf(n, 1)
}

// first is h.Get for a key that is canonical already.
func first(h http.Header, key string) string {
	if values := h[key]; len(values) > 0 {
		return strings.TrimSpace(values[0])
	}
	return ""
}
