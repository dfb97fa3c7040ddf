package limit

import (
	"math"
	"time"
)

// seconds converts to a Duration that is safe to add to a time.
func seconds(s float64) time.Duration {
	const century = 100 * 365 * 24 * 3600
	return time.Duration(math.Ceil(min(s, century) * float64(time.Second)))
}

// shift moves by d those of the times that are set.
func shift(d time.Duration, times ...*time.Time) {
	for _, t := range times {
		if !t.IsZero() {
			*t = t.Add(d)
		}
	}
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}
