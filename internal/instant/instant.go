// Package instant compares and moves times of which the zero value means "none".
package instant

import "time"

// Later returns the later time, and so the one that is set if only one is.
func Later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// Sooner returns the earlier time, and the one that is set if only one is.
func Sooner(a, b time.Time) time.Time {
	if b.IsZero() || !a.IsZero() && a.Before(b) {
		return a
	}
	return b
}

// Shifted adds d to a time, unless it is zero.
func Shifted(t time.Time, d time.Duration) time.Time {
	if t.IsZero() {
		return t
	}
	return t.Add(d)
}
