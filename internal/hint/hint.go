// Package hint reads the headers by which a server says when to come back.
package hint

import (
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// maxHint keeps an absurd header from pausing a quota for good.
const maxHint = 24 * time.Hour

// Parse returns how long the headers ask a client to wait, or 0.
func Parse(h http.Header, now time.Time) time.Duration {
	// A date is on the server's clock. Ours is more precise, unless it is wrong.
	if served, err := http.ParseTime(h.Get("Date")); err == nil && now.Sub(served).Abs() > 2*time.Second {
		now = served
	}
	var wait time.Duration
	retryAfter := strings.TrimSpace(h.Get("Retry-After"))
	if seconds, ok := parseCount(retryAfter); ok {
		wait = time.Duration(min(seconds, int64(maxHint/time.Second))) * time.Second
	} else if date, err := http.ParseTime(retryAfter); err == nil {
		wait = date.Sub(now)
	}
	if reset, ok := parseCount(strings.TrimSpace(h.Get("X-RateLimit-Reset"))); ok && wait <= 0 {
		wait = time.Unix(min(reset, now.Add(maxHint).Unix()), 0).Sub(now)
	}
	return min(max(wait, 0), maxHint)
}

// parseCount reads a number that is not negative, holding a huge one to the
// largest int64.
func parseCount(text string) (int64, bool) {
	n, err := strconv.ParseInt(text, 10, 64)
	return n, n >= 0 && (err == nil || errors.Is(err, strconv.ErrRange))
}
