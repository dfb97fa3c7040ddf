package ledger

import "github.com/sluice-actors/sluice/messages"

// phase is how far a ledger has come in closing.
type phase uint8

const (
	open     phase = iota
	draining       // it admits only what admitted work sets off
	closed         // it admits nothing
)

// Drain closes every window at once from now on, and stops each bucket as soon as
// it is idle. Only requests that are FromAdmittedWork are still admitted.
func (l *Ledger[T]) Drain() (effects *Effects[T]) {
	e := l.lock()
	defer l.unlock(&effects)
	if l.phase == open {
		l.phase = draining
		for b := range l.buckets.All() {
			b.tickBy(b.lastArrival, e)
		}
	}
	return effects
}

// Seal follows Drain, and refuses every request from now on.
func (l *Ledger[T]) Seal() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.phase = closed
}

// Abort seals the ledger, answers all that is left with messages.ErrClosed and
// abandons every call. It reports whether any request was pending.
func (l *Ledger[T]) Abort() (cutShort bool, effects *Effects[T]) {
	e := l.lock()
	defer l.unlock(&effects)
	l.phase, cutShort = closed, l.pending > 0
	for b := range l.buckets.All() {
		l.fail(b, messages.ErrClosed, true, e)
		for j := range b.jobs.All() {
			e.Abandoned = append(e.Abandoned, j.call)
		}
	}
	return cutShort, effects
}

// Hold counts work outside the ledger, such as a hook, as running until Release.
func (l *Ledger[T]) Hold() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.running++
}

// Release ends a Hold, or the work that follows Settle or Stopped.
func (l *Ledger[T]) Release() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.running--; l.running == 0 && l.quiet != nil {
		close(l.quiet)
		l.quiet = nil
	}
}

// Quiet returns a channel that is closed when no bucket, call or hold is left, or
// nil if that is so now.
func (l *Ledger[T]) Quiet() <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.running > 0 && l.quiet == nil {
		l.quiet = make(chan struct{})
	}
	return l.quiet
}
