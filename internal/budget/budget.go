// Package budget bounds retries, so that a failing API does not get several
// times its usual load. It reads no clock.
package budget

import "time"

// Budget is a store of retries. Time alone fills it to a floor, and what calls
// earn fills it further.
type Budget struct {
	floor, size float64
	refill      time.Duration

	level   float64
	updated time.Time
}

// New returns a budget that holds floor retries, regains that many in the time
// of refill, and can save up size. A floor above the size is cut to it.
func New(floor, size int, refill time.Duration) Budget {
	start := float64(min(floor, size))
	return Budget{floor: start, size: float64(size), refill: refill, level: start}
}

// Has reports whether there is a retry to spend.
func (b *Budget) Has(now time.Time) bool {
	if b.level < b.floor && now.After(b.updated) {
		b.level = min(b.floor, b.level+b.floor*float64(now.Sub(b.updated))/float64(b.refill))
	}
	b.updated = now
	return b.level >= 1
}

// Holds reports whether there are that many.
func (b *Budget) Holds(now time.Time, retries int) bool {
	return b.Has(now) && b.level >= float64(retries)
}

// Spend takes one retry, and reports whether there was one.
func (b *Budget) Spend(now time.Time) bool {
	if !b.Has(now) {
		return false
	}
	b.level--
	return true
}

// Earn adds that many retries, as far as there is room.
func (b *Budget) Earn(retries float64) { b.level = min(b.size, b.level+retries) }
