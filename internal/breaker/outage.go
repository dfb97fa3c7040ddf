package breaker

import (
	"slices"
	"time"
)

const (
	// firstRetryGap is the least time between a call and a retry that has no
	// answer to go on. Later gaps equal the time that the trouble has lasted, so
	// five attempts span 3.6 s, and a blip costs at most twice its length.
	firstRetryGap = 800 * time.Millisecond
	// These bound how late a queue notices that the API is back.
	longestProbeGap, longestRetryGap = 5 * time.Second, 10 * time.Second
	// Each gap before a costly probe is longer than that before any other.
	firstCostlyProbe, longestCostlyGap = 900 * time.Millisecond, 15 * time.Second
	// staleAfter this long without a fault, the next one is new trouble. It is
	// longer than any wait for a probe and a call that times out, together.
	staleAfter = 90 * time.Second
	// More than fewRequests have enough attempts between them to probe for minutes.
	fewRequests = 4
)

// overtakenWaits is how long into an outage a few requests that it has overtaken wait,
// by the attempts that they have used, so that five outlast an outage of a minute.
var overtakenWaits = [...]time.Duration{2: 4 * time.Second, 3: 16 * time.Second, 4: 64 * time.Second}

// Outage follows the faults of a route, or of a whole API, since its last answer.
// It never refuses a call: it says when the next is worth making. The zero value
// has seen no fault.
type Outage struct {
	run         run
	since, last time.Time // the first and the latest fault
	tried       time.Time // when the latest call since the first fault began
	faults      int
	requests    [fewRequests + 1]uint64 // the first that have failed, and then zeros
	overtook    bool                    // one of their calls
}

// Since returns when the first fault was seen, or zero if there is no trouble.
func (o *Outage) Since(now time.Time) time.Time {
	if o.since.IsZero() || now.Sub(o.last) >= staleAfter {
		return time.Time{}
	}
	return o.since
}

// Began returns when the first call that failed began, if there is trouble.
func (o *Outage) Began() time.Time { return o.run.first.At }

// Tried returns when the latest call since the first fault began, or zero.
func (o *Outage) Tried() time.Time { return o.tried }

// Wide reports whether that many different members have failed.
func (o *Outage) Wide(now time.Time, members int) bool {
	return o.run.members >= members && !o.Since(now).IsZero()
}

// Shared reports whether more than one request has failed.
func (o *Outage) Shared(now time.Time) bool { return o.requests[1] != 0 && !o.Since(now).IsZero() }

// ProbeAt returns when untried work should next test the API. That costs no
// call that would not be made anyway, so it comes sooner than RetryAt.
func (o *Outage) ProbeAt() time.Time { return o.ProbeAfter(time.Time{}, false) }

// ProbeAfter is ProbeAt, given that the API was also tested at that time by a call
// that o has not seen. A probe is costly if its request is lost when it fails. Such
// probes are fewer, and come only if no other has.
func (o *Outage) ProbeAfter(tested time.Time, costly bool) time.Time {
	from := slices.MaxFunc([]time.Time{o.since, o.tried, tested}, time.Time.Compare)
	if costly {
		return from.Add(min(max(firstCostlyProbe, from.Sub(o.since)), longestCostlyGap))
	}
	return from.Add(min(max(firstProbe, from.Sub(o.since)/2), longestProbeGap))
}

// RetryAt returns when a retry should next test the API, or zero for at once.
// Any call puts it off, as it tests the API just as well.
func (o *Outage) RetryAt(now time.Time) time.Time {
	if o.tried.IsZero() || o.Since(now).IsZero() {
		return time.Time{}
	}
	at := o.tried.Add(min(max(firstRetryGap, o.tried.Sub(o.Began())), longestRetryGap))
	if requests := slices.Index(o.requests[:], 0); o.overtook && requests > 0 {
		attempts := min(o.faults/requests, len(overtakenWaits)-1)
		if spread := o.since.Add(overtakenWaits[attempts]); spread.After(at) {
			return spread
		}
	}
	return at
}

// Begin notes a call.
func (o *Outage) Begin(now time.Time) {
	if !o.since.IsZero() {
		o.tried = now
	}
}

// Doubtful notes a fault that is taken for a refusal by a limit. It shows no trouble, but
// counts if a fault follows before any answer. It reports whether the call is recent
// enough for that.
func (o *Outage) Doubtful(now time.Time, call Call) bool {
	if now.Sub(o.last) >= staleAfter {
		*o = Outage{run: run{answered: o.run.answered}}
	}
	if !o.run.fault(call) {
		return false
	}
	o.last = now
	return true
}

// Fault notes a call that failed.
func (o *Outage) Fault(now time.Time, call Call) {
	if !o.Doubtful(now, call) {
		return
	}
	if o.since.IsZero() {
		o.since = now
	}
	o.faults++
	o.overtook = o.overtook || call.Overtaken && call.Distinct
	if free := slices.Index(o.requests[:], 0); free >= 0 && !slices.Contains(o.requests[:], call.Request) {
		o.requests[free] = call.Request
	}
}

// Refusal notes a call that a limit refused. That ends the trouble as an answer does,
// but earlier calls that still hang will count, as a limit may stand in front of an
// API that is down.
func (o *Outage) Refusal(call Call) {
	answered := o.run.answered
	o.Answer(call)
	o.run.answered = answered
}

// Answer notes a call that the API answered.
func (o *Outage) Answer(call Call) {
	if o.run.answer(call) && !o.since.IsZero() {
		*o = Outage{run: o.run}
	}
}
