package supervisor

import (
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
)

// BreakerState is the state of a quota's circuit breaker.
type BreakerState int

// The states of a circuit breaker.
const (
	BreakerClosed   BreakerState = iota // calls flow
	BreakerHalfOpen                     // one call at a time tests the API
	BreakerOpen                         // no call is made
)

// String returns "closed", "half-open" or "open".
func (s BreakerState) String() string {
	switch s {
	case BreakerOpen:
		return "open"
	case BreakerHalfOpen:
		return "half-open"
	default:
		return "closed"
	}
}

// breaker is a circuit breaker. Unlike sony/gobreaker it is handed the time and
// says when it will probe, which the gate needs to hold a queue until then.
type breaker struct {
	faultsToOpen, successesToClose int
	cooldown                       time.Duration

	streak    int       // of faults while closed, of successes while half-open
	probeAt   time.Time // zero while closed
	probing   bool
	confirmed bool // a probe has failed since it last closed
}

func (b *breaker) state(now time.Time) BreakerState {
	switch {
	case b.probeAt.IsZero():
		return BreakerClosed
	case now.Before(b.probeAt):
		return BreakerOpen
	}
	return BreakerHalfOpen
}

// begin notes a call, which must not start before probeAt or while probing,
// and reports whether it is a probe.
func (b *breaker) begin() (probe bool) {
	b.probing = !b.probeAt.IsZero()
	return b.probing
}

// record notes the end of a call, and reports whether the circuit opened or
// closed because of it.
func (b *breaker) record(now time.Time, result permit.Result, probe bool) (opened, closed bool) {
	if probe {
		b.probing = false
	} else if !b.probeAt.IsZero() {
		return false, false // it began before the circuit opened
	}
	switch {
	case result == permit.Faulted:
		if b.streak++; probe || b.streak >= b.faultsToOpen {
			b.streak, b.probeAt, b.confirmed = 0, now.Add(b.cooldown), probe
			return true, false
		}
	case result != permit.Succeeded:
	case !probe:
		b.streak = 0
	default:
		if b.streak++; b.streak >= b.successesToClose {
			b.streak, b.probeAt, b.confirmed = 0, time.Time{}, false
			return false, true
		}
	}
	return false, false
}
