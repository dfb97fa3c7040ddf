package actors

import (
	"math"
	"time"

	"github.com/sluice-actors/sluice/internal/metrics"
)

// window gathers items and knows when it is due to close. It reads no clock.
type window[T any] struct {
	items        []T
	opened, last moment // of the first and the latest item
	lastSize     int
}

func (w *window[T]) add(item T, at moment) {
	if len(w.items) == 0 {
		w.opened = at
		w.items = make([]T, 0, max(1, w.lastSize))
	}
	w.items = append(w.items, item)
	w.last = max(w.last, at)
}

// due returns when the window closes if nothing more is added, and why.
func (w *window[T]) due(idle, longest time.Duration) (moment, metrics.WindowEnd) {
	if w.last-w.opened >= longest-idle {
		return after(w.opened, longest), metrics.WindowMaxTime
	}
	return after(w.last, idle), metrics.WindowIdle
}

// after adds without overflow, as a timeout may be the largest there is.
func after(at moment, d time.Duration) moment { return at + min(d, math.MaxInt64-at) }

// take empties the window.
func (w *window[T]) take() []T {
	items := w.items
	w.items, w.lastSize = nil, len(items)
	return items
}
