package supervisor

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice-actors/sluice/internal/limit"
	"github.com/sluice-actors/sluice/internal/permit"
)

const ms = time.Millisecond

var (
	errAPI = errors.New("the API says no")

	succeeded = permit.Outcome{Result: permit.Succeeded}
	faulted   = permit.Outcome{Result: permit.Faulted, Err: errAPI}
	bare503   = permit.Outcome{Result: permit.Faulted, Err: errAPI, Signals: permit.Signals{MaybeLimit: true}}
)

func throttled(after time.Duration) permit.Outcome {
	return permit.Outcome{Result: permit.Throttled, Err: errAPI, After: after}
}

// rig plays the executors' part against a gate, in virtual time. Its host's pacer
// learns nothing, so that what it shows is the gate's doing.
type rig struct {
	*testing.T
	*gate
	pacer    *scriptedPacer
	requests uint64
}

// scriptedPacer keeps the ceilings, and otherwise does as its fields say.
type scriptedPacer struct {
	*schedule
	due    time.Time
	belief limit.Belief

	load    limit.Load // when it was last asked
	heard   []permit.Outcome
	forgot  int
	takenAt time.Time
}

func newScriptedPacer(cfg *QuotaConfig) *scriptedPacer {
	return &scriptedPacer{schedule: newSchedule(cfg), belief: limit.Belief{Kind: limit.Rate}}
}

func (p *scriptedPacer) readyAt(_ time.Time, load limit.Load) time.Time {
	p.load = load
	return p.due
}

func (p *scriptedPacer) take(at time.Time, tenant string, load limit.Load) permit.Stamp {
	p.takenAt = at
	return p.schedule.take(at, tenant, load)
}

func (p *scriptedPacer) forget(time.Time) { p.forgot++ }

func (p *scriptedPacer) record(_ time.Time, _ permit.Stamp, outcome permit.Outcome) time.Time {
	p.heard = append(p.heard, outcome)
	return time.Time{}
}

func (p *scriptedPacer) status() (limit.Belief, bool) { return p.belief, false }

func (p *scriptedPacer) refusals() (n int) {
	for _, outcome := range p.heard {
		if outcome.Err != nil {
			n++
		}
	}
	return n
}

func withGate(t *testing.T, cfg QuotaConfig, test func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		quota, err := NewQuota(cfg)
		if err != nil {
			t.Fatal(err)
		}
		r := &rig{T: t, gate: quota.gate, pacer: newScriptedPacer(&quota.gate.cfg)}
		r.host.pacer = r.pacer
		test(r)
	})
}

// ownLimit puts routes under a limit of their own, and returns its pacer.
func (r *rig) ownLimit(name string, routes ...string) *scriptedPacer {
	for _, route := range routes {
		r.adopt(time.Now(), route, name)
	}
	p := newScriptedPacer(new(QuotaConfig))
	r.limiters[name].pacer = p
	return p
}

// warm gives a route a history in which nothing was refused.
func (r *rig) warm(route string) {
	for range 32 {
		r.of(route).call(succeeded)
	}
}

// request is a ticket, and its holder.
type request struct {
	permit.Ticket
	rig     *rig
	class   permit.Class
	granted bool
	refusal error
}

func (q *request) Granted()          { q.granted = true }
func (q *request) Refused(err error) { q.refusal = err }

// of returns a request on a transport's route, and batch one of a plain batcher.
func (r *rig) of(route string) *request {
	r.requests++
	q := &request{rig: r}
	q.Ticket = permit.Ticket{Holder: q, Target: permit.Target{Route: route, Transport: true}, Request: r.requests, Since: time.Now()}
	return q
}

func (r *rig) batch(batcher string) *request {
	q := r.of(batcher)
	q.Target.Transport = false
	return q
}

func (q *request) within(d time.Duration) *request {
	q.Deadline = time.Now().Add(d)
	return q
}

func (q *request) nested() *request {
	q.class.Depth = 1
	return q
}

func (q *request) about(object uint64) *request {
	q.Target.Object = object
	return q
}

// ask asks for a permit.
func (q *request) ask() *request {
	q.granted = false
	if q.rig.Acquire(&q.Ticket, q.class) {
		q.granted = true
	}
	return q
}

// end makes the call of a request that has its permit, and reports whether it may
// then be repeated.
func (q *request) end(outcome permit.Outcome) (mayRetry bool) {
	q.rig.Helper()
	if !q.granted || !q.rig.Begin(&q.Ticket) {
		q.rig.Fatalf("request %d on %s cannot begin; its refusal: %v", q.Request, q.Target.Route, q.refusal)
	}
	q.granted = false
	q.rig.Finish(&q.Ticket, outcome)
	mayRetry = outcome.Err != nil && q.rig.SpendRetry(&q.Ticket)
	q.Retry = true
	return mayRetry
}

// call is ask and end, for a request that has no reason to wait.
func (q *request) call(outcome permit.Outcome) (mayRetry bool) {
	q.rig.Helper()
	return q.ask().end(outcome)
}

func (q *request) waits() bool { return !q.granted && q.refusal == nil }

// wantWait wants a request to be granted or refused after just that long.
func (q *request) wantWait(d time.Duration) *request {
	q.rig.Helper()
	if d > 0 {
		if q.rig.pass(d - ms); !q.waits() {
			q.rig.Fatalf("request %d did not wait for %v; its refusal: %v", q.Request, d, q.refusal)
		}
		q.rig.pass(ms)
	}
	if q.waits() {
		q.rig.Fatalf("request %d still waits after %v", q.Request, d)
	}
	return q
}

// pass lets d go by. It takes the gate's lock first, which orders what the test has
// done so far before what the gate's timer does.
func (r *rig) pass(d time.Duration) {
	(&Quota{r.gate}).Snapshot()
	time.Sleep(d)
	synctest.Wait()
}

func want[T comparable](r *rig, what string, got, want T) {
	r.Helper()
	if got != want {
		r.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func granted(requests []*request) (n int) {
	for _, q := range requests {
		if q.granted {
			n++
		}
	}
	return n
}

func many(n int, next func() *request) (all []*request) {
	for range n {
		all = append(all, next().ask())
	}
	return all
}
