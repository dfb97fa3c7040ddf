package fresh

import (
	"sync"
	"time"
)

// Unsettled is the version while a write may land at any moment. Nothing is kept
// under it, so nothing is found either.
const Unsettled = 0

// Writes gives a version to the things that some kind of write can change. The
// zero value is ready to use, and is safe for concurrent use.
type Writes struct {
	mu       sync.Mutex
	underWay int
	ended    uint64
	settled  time.Time
}

// Begin notes that a write is about to be sent.
func (w *Writes) Begin() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.underWay++
}

// End follows Begin. A write whose outcome is in doubt may still land until
// settled, which is zero for any other.
func (w *Writes) End(settled time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.underWay--
	w.ended++
	if settled.After(w.settled) {
		w.settled = settled
	}
}

// Version returns a number that stays the same until the next write, and never
// comes back after it, or else Unsettled.
func (w *Writes) Version(now time.Time) uint64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.underWay > 0 || now.Before(w.settled) {
		return Unsettled
	}
	return w.ended + 1
}
