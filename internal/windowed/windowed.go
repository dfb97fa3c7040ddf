// Package windowed is the plain mutex-and-channel batcher that the demo and the
// benchmarks hold Sluice against. It has Sluice's windows, one for each key, and
// nothing else: no quota, no retries, no supervision and no bound.
package windowed

import (
	"context"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/messages"
)

// Batcher runs each batch on a goroutine of its own. Set its exported fields
// before the first request.
type Batcher[K comparable, In, Out any] struct {
	Idle, Max time.Duration
	MaxItems  int
	// Run answers a batch by calling answer once for each of its items.
	Run func(key K, items []In, answer func(i int, value Out, err error))

	mu   sync.Mutex
	open map[K]*window[In, Out]
}

type window[In, Out any] struct {
	items        []In
	replies      []chan messages.Result[Out]
	opened, last time.Time
	timer        *time.Timer
}

// Do adds a request to its key's window, and waits for the answer.
func (b *Batcher[K, In, Out]) Do(ctx context.Context, key K, in In) (Out, error) {
	reply, now := make(chan messages.Result[Out], 1), time.Now()
	b.mu.Lock()
	w := b.open[key]
	if w == nil {
		w = b.start(key, now)
	}
	w.items, w.replies, w.last = append(w.items, in), append(w.replies, reply), now
	if len(w.items) >= b.MaxItems {
		b.close(key, w)
	}
	b.mu.Unlock()

	select {
	case result := <-reply:
		return result.Value, result.Err
	case <-ctx.Done():
		var zero Out
		return zero, ctx.Err()
	}
}

func (b *Batcher[K, In, Out]) start(key K, now time.Time) *window[In, Out] {
	w := &window[In, Out]{opened: now}
	if b.open == nil {
		b.open = map[K]*window[In, Out]{}
	}
	b.open[key] = w
	w.timer = time.AfterFunc(b.Idle, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		if b.open[key] != w {
			return
		}
		if left := min(time.Until(w.last.Add(b.Idle)), time.Until(w.opened.Add(b.Max))); left > 0 {
			w.timer.Reset(left)
		} else {
			b.close(key, w)
		}
	})
	return w
}

func (b *Batcher[K, In, Out]) close(key K, w *window[In, Out]) {
	delete(b.open, key)
	w.timer.Stop()
	go b.Run(key, w.items, func(i int, value Out, err error) {
		w.replies[i] <- messages.Result[Out]{Value: value, Err: err}
	})
}
