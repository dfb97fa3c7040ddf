package actors

import (
	"time"

	"github.com/sluice-actors/sluice/internal/metrics"
)

// window gathers items and knows when it is due to close. It reads no clock.
type window[T any] struct {
	items        []T
	opened, last time.Time // of the first and the latest item
	lastSize     int
}

func (w *window[T]) add(item T, at time.Time) {
	if len(w.items) == 0 {
		w.opened = at
		w.items = make([]T, 0, max(1, w.lastSize))
	}
	w.items = append(w.items, item)
	if at.After(w.last) {
		w.last = at
	}
}

// due returns when the window closes if nothing more is added, and why.
func (w *window[T]) due(idle, longest time.Duration) (time.Time, metrics.WindowEnd) {
	if w.last.Sub(w.opened) >= longest-idle {
		return w.opened.Add(longest), metrics.WindowMaxTime
	}
	return w.last.Add(idle), metrics.WindowIdle
}

// take empties the window.
func (w *window[T]) take() []T {
	items := w.items
	w.items, w.lastSize = nil, len(items)
	return items
}
