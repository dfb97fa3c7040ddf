package ledger_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/ledger"
	"github.com/sluice-actors/sluice/internal/outcome"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

const ms = time.Millisecond

var (
	epoch     = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	errAPI    = errors.New("no")
	transient = messages.Transient(errAPI)
	throttled = messages.Throttled(errAPI, 0)
	busy      = messages.Busy(errAPI)
)

// A request is named by its key and a digit, such as "a1".
type (
	request = ledger.Request[string]
	job     = ledger.Job[string]
)

// play stands in for the actors, with a clock that only the test moves and a
// quota that always has a permit. It writes down all that the ledger brings about.
type play struct {
	*testing.T
	keyed    *ledger.Keyed[byte, string]
	ledger   *ledger.Ledger[string]
	now      time.Time
	log      []string
	requests map[string]*request
	buckets  []*bucket
	woken    []*job
	calls    []*call
	failures []ledger.Failure[string]

	// For the requests to come.
	arrival  ledger.Arrival[byte]
	class    permit.Class
	deadline time.Time
	done     chan struct{}
}

type bucket struct {
	*ledger.Bucket[string]
	play   *play
	tickAt time.Time
}

func (*bucket) Wake(*job) {}
func (b *bucket) Stop()   { b.play.note("stop") }

type call struct {
	play  *play
	job   *job
	items []string
}

func (c *call) Abandon() { c.play.note("abandon %s", c.items[0]) }

// newPlay has windows that close after 10 ms of quiet, 100 ms or 4 requests.
func newPlay(t *testing.T, handler ledger.Handler, changes ...func(*ledger.Config)) *play {
	cfg := ledger.Config{
		Handler: handler, Linger: time.Hour, MaxPending: 100,
		Window: ledger.Window{IdleTimeout: 10 * ms, MaxTimeout: 100 * ms, MaxItems: 4},
	}
	for _, change := range changes {
		change(&cfg)
	}
	keyed := ledger.New[byte, string](cfg)
	return &play{T: t, keyed: keyed, ledger: keyed.Ledger, now: epoch, requests: map[string]*request{}}
}

func eager(cfg *ledger.Config) { cfg.Window.Eager = true }

func (p *play) note(format string, args ...any) { p.log = append(p.log, fmt.Sprintf(format, args...)) }

// want compares the log since the last want with lines.
func (p *play) want(lines ...string) {
	p.Helper()
	if !slices.Equal(p.log, lines) {
		p.Fatalf("got  %q\nwant %q", p.log, lines)
	}
	p.log = nil
}

func (p *play) apply(e *ledger.Effects[string]) {
	if e == nil {
		return
	}
	for _, a := range e.Answers {
		text := "ok"
		if a.Err != nil {
			text = strings.ReplaceAll(a.Err.Error(), "sluice: ", "")
		}
		p.note("%s: %s", a.Caller, text)
	}
	for _, a := range e.Orphans {
		p.note("orphan %s", a.Caller)
	}
	for _, c := range e.Abandoned {
		c.Abandon()
	}
	for _, actor := range e.Stops {
		actor.Stop()
	}
	p.failures = append(p.failures, e.Failures...)
	if e.Spawn != nil {
		b := &bucket{Bucket: e.Spawn, play: p}
		p.buckets = append(p.buckets, b)
		p.apply(p.ledger.Started(e.Spawn, b))
	}
	for _, wake := range e.Wakes {
		if wake.Job == nil {
			wake.Actor.(*bucket).tickAt = p.now
		} else if !slices.Contains(p.woken, wake.Job) {
			p.woken = append(p.woken, wake.Job)
		}
	}
}

func (p *play) admit(names string) {
	for _, name := range strings.Fields(names) {
		r := &request{Caller: name, Admitted: p.now, Class: p.class, Deadline: p.deadline, Done: p.done}
		p.requests[name], p.arrival.Key = r, name[0]
		p.apply(p.keyed.Admit(r, &p.arrival))
	}
}

func (p *play) withdraw(names string) {
	for _, name := range strings.Fields(names) {
		p.apply(p.ledger.Withdraw(p.requests[name], context.Canceled))
	}
}

// pass moves the clock, and gives each bucket the ticks that it asked for.
func (p *play) pass(d time.Duration) {
	p.now = p.now.Add(d)
	for _, b := range p.buckets {
		for !b.tickAt.IsZero() && !b.tickAt.After(p.now) {
			next, e := p.ledger.Tick(b.Bucket, p.now)
			b.tickAt = next
			p.apply(e)
		}
	}
}

func (p *play) plan(j *job) ledger.Plan[string] {
	plan, e := p.ledger.Plan(j, false, p.now)
	p.apply(e)
	return plan
}

// run passes d, and begins the call of each job that is then waiting.
func (p *play) run(d time.Duration) {
	p.pass(d)
	var resting []*job
	for ; len(p.woken) > 0; p.woken = p.woken[1:] {
		switch j := p.woken[0]; p.plan(j).State {
		case ledger.Resting:
			resting = append(resting, j)
		case ledger.Waiting:
			p.begin(j, false)
		default:
		}
	}
	p.woken = resting
}

func (p *play) begin(j *job, waited bool) {
	c := &call{play: p, job: j}
	started, e := p.ledger.Begin(j, c, waited, p.now)
	for _, r := range started.Items {
		c.items = append(c.items, r.Caller)
	}
	if c.items != nil {
		p.calls = append(p.calls, c)
		p.note("call %s", strings.Join(c.items, " "))
	}
	p.apply(e)
}

// settle ends the oldest call, whose items fail with errs in turn and then succeed.
func (p *play) settle(errs ...error) {
	c := p.calls[0]
	results := make([]messages.Result[int], len(c.items))
	for i, err := range errs {
		results[i].Err = err
	}
	p.settleWith(outcome.Read(results, nil, len(results), false))
}

func (p *play) settleWith(ended outcome.Call) {
	c := p.calls[0]
	p.calls = p.calls[1:]
	p.apply(p.ledger.Settle(c.job, &ended, p.now))
	p.ledger.Release()
}

// judge gives the incidents so far the verdicts in turn, and the last to the rest.
// It returns them.
func (p *play) judge(verdicts ...attempt.Verdict) (all []attempt.Incident) {
	for _, f := range p.failures {
		for _, incident := range f.Incidents {
			incident.Verdict = verdicts[min(len(all), len(verdicts)-1)]
			all = append(all, *incident)
		}
		_, e := p.ledger.Resolve(f, p.now)
		p.apply(e)
	}
	p.failures = nil
	return all
}

var giveUp, split = attempt.Verdict{Action: attempt.GiveUp}, attempt.Verdict{Action: attempt.Split}

func retry(delay time.Duration) attempt.Verdict {
	return attempt.Verdict{Action: attempt.Retry, Delay: delay}
}

func equal[T comparable](p *play, what string, got, want T) {
	p.Helper()
	if got != want {
		p.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}
