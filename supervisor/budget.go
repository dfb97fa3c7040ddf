package supervisor

import "time"

// budget bounds retries, so that a failing API does not get several times its
// usual load. It starts full.
type budget struct {
	size, spent float64
	updated     time.Time
}

func (b *budget) spend(now time.Time) bool {
	b.spent = max(0, b.spent-b.size*now.Sub(b.updated).Minutes())
	b.updated = now
	if b.spent+1 > b.size {
		return false
	}
	b.spent++
	return true
}

func (b *budget) succeeded() { b.spent = max(0, b.spent-0.5) }
