package ledger

import (
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
)

// Window says when a bucket's window closes: when no request has come for
// IdleTimeout, when it has been open for MaxTimeout, or when it holds MaxItems.
// The least Lag of its Arrivals adds to the IdleTimeout, so that none waits for another's.
// With Eager it closes at once on a request whose key has nothing else pending.
type Window struct {
	IdleTimeout, MaxTimeout time.Duration
	MaxItems                int
	Eager                   bool
}

// WindowEnd is why a window closed.
type WindowEnd string

// The reasons for a window to close.
const (
	WindowIdle     WindowEnd = "idle"
	WindowMaxTime  WindowEnd = "max_time"
	WindowMaxItems WindowEnd = "max_items"
	WindowEager    WindowEnd = "eager"
	WindowPermit   WindowEnd = "permit" // a scarce permit took what had gathered
	WindowDrain    WindowEnd = "drain"  // the batcher is closing
)

// WindowEnds has every WindowEnd.
var WindowEnds = []WindowEnd{WindowIdle, WindowMaxTime, WindowMaxItems, WindowEager, WindowPermit, WindowDrain}

// gather puts r in b's window.
func (l *Ledger[T]) gather(b *Bucket[T], r *Request[T], lag time.Duration, e *Effects[T]) {
	now, alone := r.Admitted, l.cfg.Window.Eager && !b.hasRequests()
	// r may have overtaken the tick that ends this window.
	if b.window != nil && l.phase == open && !now.Before(b.window.until) {
		l.closeIfDue(b, now, e)
	}
	opens := b.window == nil
	if opens {
		b.lastArrival = now
		b.window = &Job[T]{bucket: b, state: Gathering, since: now, lag: lag, requests: make([]*Request[T], 0, max(1, b.lastSize))}
	}
	b.window.add(r)
	shortens := lag < b.window.lag
	b.window.lastArrival, b.window.lag = now, min(b.window.lag, lag)

	switch {
	case alone:
		l.closeWindow(b, WindowEager, now, e)
	case b.window.size >= l.cfg.Window.MaxItems:
		l.closeWindow(b, WindowMaxItems, now, e)
	case opens, shortens:
		// Other requests only put the end off, and an early tick asks for another.
		due, _ := l.windowDue(b)
		b.window.until = instant.Sooner(b.window.until, due)
		b.tickBy(due, e)
	}
}

// windowDue returns when b's window closes if nothing more comes, and why.
func (l *Ledger[T]) windowDue(b *Bucket[T]) (time.Time, WindowEnd) {
	window, rules := b.window, &l.cfg.Window
	switch {
	case l.phase != open:
		return window.since, WindowDrain
	case window.lastArrival.Sub(window.since)+window.lag >= rules.MaxTimeout-rules.IdleTimeout:
		return window.since.Add(rules.MaxTimeout), WindowMaxTime
	}
	return window.lastArrival.Add(rules.IdleTimeout + window.lag), WindowIdle
}

func (l *Ledger[T]) closeIfDue(b *Bucket[T], now time.Time, e *Effects[T]) {
	due, reason := l.windowDue(b)
	if b.window.until = due; !now.Before(due) {
		l.closeWindow(b, reason, now, e)
	}
}

// fillFromWindow lets a job that had to wait for its permit take the requests
// that have gathered since: a scarce permit should carry all that it can.
func (l *Ledger[T]) fillFromWindow(j *Job[T], now time.Time, e *Effects[T]) {
	if b := j.bucket; b.window != nil && b.jobs.Back() == j && l.mode.room(j) > 0 {
		l.closeWindow(b, WindowPermit, now, e)
	}
}

// closeWindow turns the requests of b's window into jobs for the executor.
func (l *Ledger[T]) closeWindow(b *Bucket[T], reason WindowEnd, now time.Time, e *Effects[T]) {
	window := b.window
	b.window, b.lastSize, b.lastArrival = nil, window.size, window.lastArrival
	e.Windows = append(e.Windows, ClosedWindow{reason, max(0, now.Sub(window.since))})
	window.compact()
	window.since = now
	l.mode.dispatch(window, e)
}

// Tick does what is due for b: it closes the window, or retires a bucket that has
// been idle for long enough. It returns when to call it again, or the zero time
// to wait for a Wake.
func (l *Ledger[T]) Tick(b *Bucket[T], now time.Time) (next time.Time, effects *Effects[T]) {
	e := l.lock()
	defer l.unlock(&effects)
	if b.window != nil {
		l.closeIfDue(b, now, e)
	}
	switch {
	case b.window != nil:
		next, _ = l.windowDue(b)
	case !b.isIdle():
	case now.Before(l.stopsAt(b)):
		next = l.stopsAt(b)
	default:
		l.retire(b, e)
	}
	b.tickAt = next
	return next, effects
}
