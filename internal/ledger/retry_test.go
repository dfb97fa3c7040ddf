package ledger_test

import (
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/ledger"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

// calling returns a play in which a1 to a4 are in one call.
func calling(t *testing.T) *play {
	p := newPlay(t, ledger.Batch)
	p.admit("a1 a2 a3 a4")
	p.run(0)
	p.want("call a1 a2 a3 a4")
	return p
}

func TestEachKindOfFailureGoesOnInAJobOfItsOwn(t *testing.T) {
	p := calling(t)
	p.settle(transient, nil, throttled, transient)
	incidents := p.judge(retry(time.Second), retry(0))
	equal(p, "history", incidents[0].History, attempt.History{Calls: 1, Faults: 1})
	equal(p, "history", incidents[1].History, attempt.History{Calls: 1, Throttles: 1})
	p.run(time.Second - 1)
	p.want("a2: ok", "call a3")
	p.run(1)
	p.want("call a1 a4")
}

func TestASplitHalvesTheBatchAndKeepsNewcomersOut(t *testing.T) {
	p := calling(t)
	bad := messages.BadItem(errAPI)
	p.settle(bad, bad, bad, bad)
	p.judge(split)
	p.admit("a5")
	p.run(10 * ms)
	p.want("call a1 a2", "call a3 a4", "call a5")
}

func TestNewcomersStayOutOfABatchThatMayBeSpoiled(t *testing.T) {
	for name, tc := range map[string]struct {
		failures []error
		calls    []string
	}{
		"a lock":        {[]error{busy, busy}, []string{"call a1 a2"}},
		"one throttle":  {[]error{throttled}, []string{"call a1 a2"}},
		"two throttles": {[]error{throttled, throttled}, []string{"call a1", "call a2"}},
		"a fault":       {[]error{transient}, []string{"call a1", "call a2"}},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPlay(t, ledger.Batch, eager)
			p.admit("a1")
			for _, failure := range tc.failures {
				p.run(0)
				p.settle(failure)
				p.judge(retry(0))
			}
			p.log = nil
			p.admit("a2")
			p.run(10 * ms)
			p.want(tc.calls...)
		})
	}
}

func TestOnlyTheEndOfAnOlderRequestIsProgress(t *testing.T) {
	p := calling(t)
	for _, errs := range [][]error{{nil, nil, throttled, throttled}, {nil, throttled}} {
		p.now = p.now.Add(time.Minute)
		p.settle(errs...)
		equal(p, "throttles", p.judge(retry(0))[0].History.Throttles, 1)
		equal(p, "start of the wait", p.plan(p.woken[0]).Since, p.now)
		if len(errs) == 2 {
			p.admit("a5")
		}
		p.run(10 * ms)
	}
	p.settle(throttled, nil)
	equal(p, "throttles after a newcomer's success", p.judge(retry(0))[0].History.Throttles, 2)
}

func TestAJobTellsItsExecutorWhomItStandsFor(t *testing.T) {
	p := newPlay(t, ledger.Batch, eager)
	p.admit("a1")
	first := p.plan(p.woken[0])
	p.run(0)
	p.settle(throttled)
	p.judge(retry(0))
	j := p.woken[0]
	again := p.plan(j)
	equal(p, "a retry, of the same request", !first.Retry && again.Retry && again.Request == first.Request, true)

	p.woken, p.class.Tenant, p.deadline = nil, "other", epoch.Add(time.Hour)
	p.admit("a2")
	p.pass(10 * ms)
	joined := p.plan(p.woken[0])
	equal(p, "no retry, for the newcomer", !joined.Retry && joined.Request != first.Request, true)
	equal(p, "classes", len(joined.Classes), 2)
	equal(p, "deadline", joined.Deadline, p.deadline)
	equal(p, "threatened by a short pause", len(p.ledger.Threatened(p.deadline.Add(-1))), 0)
	equal(p, "threatened by a long one", len(p.ledger.Threatened(p.deadline)), 1)
}

func TestStepsGoAheadAndKeepToTheirGroups(t *testing.T) {
	p := calling(t)
	step := func(group string) error { return &attempt.Report{Again: true, Group: group} }
	p.settle(step("x"), step("y"), step("x"), &attempt.Report{Again: true, After: time.Second})
	plan := p.plan(p.woken[0])
	equal(p, "resumed, and no retry", plan.Resumed && !plan.Retry, true)
	p.run(0)
	p.want("call a1 a3", "call a2")
	p.run(time.Second)
	p.want("call a4")
}

func TestARefusalEndsOnlyThoseThatTheTicketStoodFor(t *testing.T) {
	gaveUp := &messages.RetryError{Err: errAPI}
	for name, tc := range map[string]struct {
		ticket permit.Ticket
		reason error
		want   []string
	}{
		"an open circuit": {permit.Ticket{Since: epoch}, messages.ErrCircuitOpen, []string{"a1: circuit open: no", "a2: circuit open: no", "a3: circuit open"}},
		"a long wait":     {permit.Ticket{Since: epoch}, gaveUp, []string{"a1: gave up: no", "a2: gave up: no", "call a3"}},
		"a shed retry":    {permit.Ticket{Since: epoch.Add(time.Minute), Retry: true}, gaveUp, []string{"a1: gave up: no", "a2: gave up: no", "call a3"}},
		"a near deadline": {permit.Ticket{Since: epoch, Retry: true, Deadline: epoch.Add(time.Minute + ms)}, gaveUp, []string{"a2: gave up: no", "call a1"}},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPlay(t, ledger.Share, func(cfg *ledger.Config) { cfg.Window.MaxItems = 2 })
			p.admit("a1")
			p.deadline = epoch.Add(time.Minute + ms)
			p.admit("a2")
			p.run(0)
			p.settle(throttled)
			p.judge(retry(0))
			p.pass(time.Minute)
			p.admit("a3")
			j := p.woken[0]
			p.log, p.woken = nil, nil
			p.apply(p.ledger.Refuse(j, &tc.ticket, tc.reason, p.now))
			p.run(0)
			p.want(tc.want...)
		})
	}
}

func TestATransportsRequestDoesNotBackOffPastItsDeadline(t *testing.T) {
	for transport, want := range map[bool][]string{true: {"a1: gave up: no"}, false: nil} {
		p := newPlay(t, ledger.Batch, func(cfg *ledger.Config) { cfg.Transport = transport })
		p.deadline = epoch.Add(time.Second)
		p.admit("a1")
		p.deadline = epoch.Add(time.Minute)
		p.admit("a2")
		p.run(10 * ms)
		p.log = nil
		p.settle(transient, transient)
		p.judge(retry(time.Second))
		p.want(want...)
	}
}

func TestAResourceGoesToItsOldestRequestAlsoThroughABackoff(t *testing.T) {
	p := newPlay(t, ledger.Each, eager)
	p.arrival.Resource = "lb"
	p.admit("a1 b1 c1")
	p.run(0)
	p.settle(busy)
	equal(p, "locked since", p.judge(retry(time.Second))[0].BusySince, epoch)
	p.run(time.Second - 1)
	p.want("call a1")
	p.run(1)
	p.settle(busy)
	equal(p, "still locked since", p.judge(retry(time.Second))[0].BusySince, epoch)
	p.withdraw("a1")
	p.run(0)
	p.settle()
	p.run(0)
	p.want("call a1", "a1: context canceled: no", "call b1", "b1: ok", "call c1")
	p.settle(busy)
	equal(p, "locked anew after progress", p.judge(giveUp)[0].BusySince, p.now)
}
