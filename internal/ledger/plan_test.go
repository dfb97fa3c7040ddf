package ledger_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/ledger"
	"github.com/sluice-actors/sluice/messages"
)

// ticketed returns the job that was woken first, as its executor has just seen it.
func (p *play) ticketed() *job {
	j := p.woken[0]
	p.plan(j)
	p.woken, p.log = nil, nil
	return j
}

func (p *play) replan(j *job) ledger.Plan[string] {
	p.Helper()
	equal(p, "jobs woken", len(p.woken), 1)
	p.woken = nil
	plan, _ := p.ledger.Plan(j, true, p.now)
	return plan
}

func TestATicketTakesOnEachNewClassOnce(t *testing.T) {
	p := newPlay(t, ledger.Share, eager)
	p.admit("a1")
	j := p.ticketed()
	for i := range 20 {
		p.class.Tenant = fmt.Sprint(i)
		p.admit("a2")
		plan := p.replan(j)
		equal(p, "kept, with one class more", plan.KeepTicket && len(plan.Classes) == 1 && plan.Classes[0] == p.class, true)
		p.admit("a3")
		equal(p, "jobs woken by a known class", len(p.woken), 0)
	}
}

func TestARetryThatANewcomerJoinsNeedsANewTicket(t *testing.T) {
	p := sharing(t)
	p.settle(transient)
	p.judge(retry(0))
	j := p.ticketed()
	p.admit("a2")
	plan := p.replan(j)
	equal(p, "kept, or still a retry", plan.KeepTicket || plan.Retry, false)
}

func TestAWaitingJobDoesNotLendItsTurnToARequestThatTheQuotaRefuses(t *testing.T) {
	p := newPlay(t, ledger.Share, eager)
	p.admit("a1")
	p.arrival.Refusal = messages.ErrCircuitOpen
	p.admit("a2")
	p.want("a2: circuit open")
}

func TestAJobThatEndsTakesItsTicketOrTimerWithIt(t *testing.T) {
	for _, delay := range []time.Duration{0, time.Hour} {
		p := sharing(t)
		p.settle(transient)
		failure := p.failures[0]
		p.judge(retry(delay))
		j := p.ticketed()
		p.withdraw("a1")
		equal(p, "state", p.replan(j).State, ledger.Done)

		// What was on its way for the job does no harm.
		p.begin(j, true)
		_, e := p.ledger.Resolve(failure, p.now)
		p.apply(e)
		p.apply(p.ledger.Refuse(j, nil, messages.ErrCircuitOpen, p.now))
		p.want("a1: context canceled: no")
		equal(p, "left", p.ledger.Stats(p.now), ledger.Stats{Buckets: 1})
	}
}

func TestAVerdictThatIsRepeatedDoesNotSendAJobTwice(t *testing.T) {
	p := sharing(t)
	p.settle(transient)
	failures := p.failures
	p.judge(retry(0))
	p.run(0)
	p.begin(p.calls[0].job, true) // nor does a permit
	p.failures = failures
	p.judge(retry(0))
	p.run(0)
	p.want("call a1")
}

func TestTheHolderOfAResourceWaitsAsTheDeepestRequestInLine(t *testing.T) {
	p := newPlay(t, ledger.Each, eager)
	p.arrival.Resource = "lb"
	p.admit("a1")
	j := p.ticketed()
	p.class.Depth = 2
	p.admit("a2")
	equal(p, "the class that it joins", p.replan(j).Classes[0].Depth, 2)
	equal(p, "classes of a new ticket", len(p.plan(j).Classes), 2)
	p.withdraw("a2")
	equal(p, "classes once that has left", len(p.plan(j).Classes), 1)
}

func TestAResourceIsHeldUntilItsCallEndsWhoeverLeaves(t *testing.T) {
	p := newPlay(t, ledger.Share, eager)
	p.arrival.Resource = "lb"
	p.admit("a1 b1 c1")
	p.run(0)
	p.withdraw("a1 b1")
	p.run(0)
	p.want("call a1", "a1: context canceled", "abandon a1", "b1: context canceled")
	p.settle(transient)
	p.run(0)
	p.want("call c1")
}

func TestTheTurnPassesWhenTheOldestLeavesAWindow(t *testing.T) {
	p := newPlay(t, ledger.Batch)
	p.arrival.Resource = "lb"
	p.admit("a1 b1 b2 b3 b4 a2")
	p.withdraw("a1")
	p.run(0)
	p.want("a1: context canceled", "call b1 b2 b3 b4")
}

func TestALockIsForgottenWithItsLastRequest(t *testing.T) {
	for _, resource := range []string{"", "lb"} {
		p := newPlay(t, ledger.Share, eager)
		p.arrival.Resource = resource
		for range 2 {
			p.admit("a1")
			p.run(time.Minute)
			p.admit("a2") // a lock is no less its own for having joined in flight
			p.settle(busy)
			equal(p, "locked since", p.judge(giveUp)[0].BusySince, p.now)
			p.want("call a1", "a1: gave up: no", "a2: gave up: no")
		}
	}
}

func TestABatchTakesNoNewcomerInItsCallOrBeforeItsVerdict(t *testing.T) {
	p := newPlay(t, ledger.Batch, eager)
	p.admit("a1")
	p.run(0)
	p.admit("a2")
	p.run(10 * ms)
	p.settle()
	p.settle(busy)
	p.admit("a3")
	p.run(10 * ms)
	p.want("call a1", "call a2", "a1: ok", "call a3")
}

func TestAFullBatchLeavesTheWindowOpen(t *testing.T) {
	p := newPlay(t, ledger.Batch)
	p.admit("a1 a2 a3 a4 a5")
	p.begin(p.woken[0], true)
	p.run(0)
	p.want("call a1 a2 a3 a4")
}

func TestTheWaitForTheAPIBeginsWhenTheWindowCloses(t *testing.T) {
	p := newPlay(t, ledger.Batch)
	p.admit("a1")
	p.pass(10 * ms)
	equal(p, "since", p.plan(p.woken[0]).Since, p.now)
}

func TestAGroupWaitsForItsLongestDelayAndTakesNoNewcomer(t *testing.T) {
	p := calling(t)
	step := func(after time.Duration) error { return &attempt.Report{Again: true, Group: "x", After: after} }
	p.settle(nil, nil, step(time.Second), step(ms))
	p.admit("a5")
	p.run(time.Second - 1)
	p.want("a1: ok", "a2: ok", "call a5")
	p.run(1)
	p.want("call a3 a4")
}

func TestAJobRestsForTheShortestDelayAmongItsRequests(t *testing.T) {
	p := sharing(t)
	p.admit("a2")
	p.settle(transient)
	p.judge(retry(0))
	p.run(0)
	p.settle(transient)
	p.judge(retry(time.Second), retry(time.Hour))
	p.run(time.Second)
	p.want("call a1", "call a1")
}

func TestProgressGivesTheRestOfABatchItsAttemptsBack(t *testing.T) {
	p := calling(t)
	for left := 3; left > 0; left-- {
		p.settle([]error{nil, transient, transient, transient}[:left+1]...)
		equal(p, "faults", p.judge(retry(0))[0].History.Faults, 1)
		p.run(0)
	}
}
