// Package breaker tells a broken route from a broken request, and says when to
// try the route again. It reads no clock.
//
// A Breaker is for callers that would rather fail fast. An Outage is for those
// that must each be sent once. Both count different members and not attempts,
// and take any answer from the API for health. Unlike sony/gobreaker they are
// handed the time and say when they will probe, which a queue needs in order to
// wait until then.
package breaker

import (
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
)

const (
	// firstProbe is the least wait for a probe. Each later wait is half of the
	// time that the trouble has lasted, so a blip costs at most 1.5 times its length.
	firstProbe = 500 * time.Millisecond
	// longestWait bounds how late the end of a long outage is noticed.
	longestWait = 30 * time.Second
	// confirmAfter is how long probes must fail before a queue is given up.
	confirmAfter = 30 * time.Second
)

// Call is a call that has ended.
type Call struct {
	// Stamp says when it began. Its Serial is above that of any call before it.
	permit.Stamp
	// Request is the same for each of a request's calls.
	Request uint64
	// Distinct is set if neither the request nor its object has failed before.
	Distinct bool
	// Retry is set if the request itself has.
	Retry bool
	// Overtaken is set if the request was kept waiting while the API still answered. A
	// fault is then likely to be one that it would not have met otherwise.
	Overtaken bool
	// Probe is what Breaker.Begin returned for it.
	Probe bool
}

// State is the state of a circuit.
type State int

// The states of a circuit.
const (
	Closed   State = iota // calls flow
	HalfOpen              // a probe may go, or is under way
	Open                  // calls wait for the next probe
)

// run is the faults since the last answer. Calls overlap, so it goes by the order
// in which they began: a slow success does not vouch for the time after it began,
// and a call that hung says nothing against the answers to later ones.
type run struct {
	answered int64        // the latest call that was answered
	first    permit.Stamp // the first that has failed since; zero if none has
	members  int
}

func (r *run) failing() bool { return r.first.Serial > 0 }

// fault reports whether the call counts.
func (r *run) fault(call Call) bool {
	if call.Serial < r.answered {
		return false
	}
	if !r.failing() || call.Serial < r.first.Serial {
		r.first = call.Stamp
	}
	if call.Distinct {
		r.members++
	}
	return true
}

// answer reports whether the call shows that the route works.
func (r *run) answer(call Call) bool {
	r.answered = max(r.answered, call.Serial)
	if call.Serial < r.first.Serial {
		return false
	}
	*r = run{answered: r.answered}
	return true
}

// Breaker is a circuit breaker. Set its exported fields before use.
type Breaker struct {
	// The circuit opens when Faults different members fail in a row, and closes
	// after Answers answers.
	Faults, Answers int
	// Cooldown is the wait for each probe. If it is 0, probes start within a
	// second and spread out.
	Cooldown time.Duration

	run              run
	opened           time.Time // zero while closed
	probeAt, retryAt time.Time
	probing          bool
	answers          int // to probes
	confirmed        bool
}

// State returns the state of the circuit.
func (b *Breaker) State(now time.Time) State {
	switch {
	case b.opened.IsZero():
		return Closed
	case now.Before(b.probeAt):
		return Open
	}
	return HalfOpen
}

// Opened returns when the circuit opened, or zero while it is closed.
func (b *Breaker) Opened() time.Time { return b.opened }

// ProbeAt returns the time before which no first try, or no retry, may begin, or zero.
func (b *Breaker) ProbeAt(retry bool) time.Time {
	if retry {
		return b.retryAt
	}
	return b.probeAt
}

// Probing reports whether a probe is under way.
func (b *Breaker) Probing() bool { return b.probing }

// Confirmed reports whether the circuit is open for more than a blip, so that the
// first tries, or the retries, that wait for it should be given up.
func (b *Breaker) Confirmed(now time.Time, retry bool) bool {
	return b.confirmed && now.Before(b.ProbeAt(retry))
}

// Begin notes a call, and reports whether it is the probe.
func (b *Breaker) Begin() (probe bool) {
	if b.opened.IsZero() || b.probing {
		return false
	}
	b.probing = true
	return true
}

// Void notes a call that ended without showing anything.
func (b *Breaker) Void(call Call) { b.probing = b.probing && !call.Probe }

// Fault notes a call that failed, and reports whether the circuit opened, for the
// first time or again.
func (b *Breaker) Fault(now time.Time, call Call) (opened bool) {
	b.Void(call)
	counts := b.run.fault(call)
	switch {
	case b.opened.IsZero() && counts && b.run.members >= b.Faults:
		b.opened = now
	case b.opened.IsZero() || !call.Probe:
		return false
	default:
		b.confirmed = b.Cooldown > 0 || now.Sub(b.opened) >= confirmAfter
	}
	// A retry may fail for a reason of its own, so it puts off only the next retry.
	if b.retryAt = now.Add(b.wait(now.Sub(b.opened))); !call.Retry || b.Cooldown > 0 {
		b.probeAt = b.retryAt
	}
	// Nor does one broken request between two answers keep the circuit from closing.
	if b.run.members > 1 || b.Cooldown > 0 {
		b.answers = 0
	}
	return true
}

func (b *Breaker) wait(lasted time.Duration) time.Duration {
	switch {
	case b.Cooldown > 0:
		return b.Cooldown
	case lasted < confirmAfter:
		return min(max(firstProbe, lasted/2), confirmAfter-lasted)
	}
	return min(lasted/2, longestWait)
}

// Answer notes a call that the API answered, and reports whether the circuit
// closed.
func (b *Breaker) Answer(now time.Time, call Call) (closed bool) {
	b.Void(call)
	if !b.run.answer(call) || b.opened.IsZero() {
		return false
	}
	if b.answers++; b.answers < b.Answers {
		if b.probeAt, b.retryAt = now, now; b.Cooldown == 0 { // any further trouble is new
			b.opened, b.confirmed = now, false
		}
		return false
	}
	b.opened, b.probeAt, b.retryAt, b.answers, b.confirmed = time.Time{}, time.Time{}, time.Time{}, 0, false
	return true
}
