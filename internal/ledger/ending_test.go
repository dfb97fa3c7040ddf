package ledger_test

import (
	"context"
	"testing"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/ledger"
	"github.com/sluice-actors/sluice/internal/outcome"
	"github.com/sluice-actors/sluice/messages"
)

func TestACallerThatLeavesAWriteIsToldOnceAndItsSuccessIsAnOrphan(t *testing.T) {
	p := calling(t)
	p.withdraw("a1 a1 a2 a3")
	unknown := ": outcome unknown: context canceled"
	p.want("a1"+unknown, "a2"+unknown, "a3"+unknown)
	p.settle(nil, transient, errAPI)
	p.withdraw("a4")
	p.run(0)
	p.want("a4: ok", "orphan a1")
	equal(p, "failures", len(p.failures), 0)
}

func TestARequestWhoseContextHasEndedIsNotSent(t *testing.T) {
	for _, handler := range []ledger.Handler{ledger.Batch, ledger.Each, ledger.Share} {
		p := newPlay(t, handler)
		p.done = make(chan struct{})
		close(p.done)
		p.admit("a1 b1")
		p.done = nil
		p.admit("a2")
		p.run(10 * ms)
		p.admit("b2")
		p.run(10 * ms)
		p.withdraw("a1 b1")
		p.want("call a2", "call b2", "a1: context canceled", "b1: context canceled")
	}
}

func TestAWriteInDoubtIsFollowedAfterItsCallerLeft(t *testing.T) {
	p := newPlay(t, ledger.Each, eager)
	p.done = make(chan struct{})
	p.admit("a1")
	p.run(0)
	p.settle(&attempt.Report{Err: errAPI, Again: true, InDoubt: true})
	close(p.done)
	p.withdraw("a1")
	p.run(0)
	p.settle(&attempt.Report{Again: true})
	p.run(0)
	p.settle()
	p.want("call a1", "a1: outcome unknown: context canceled: no", "call a1", "call a1", "orphan a1")
}

func TestABucketThatCrashedKeepsItsKey(t *testing.T) {
	p := newPlay(t, ledger.Share, eager)
	p.admit("a1")
	p.run(0)
	p.settleWith(outcome.Crashed(&messages.PanicError{}))
	p.admit("b1")
	equal(p, "buckets", len(p.buckets), 2)
}

func TestAFailedBucketAnswersAllButWhatIsInACall(t *testing.T) {
	p := calling(t)
	p.admit("a5")
	p.apply(p.ledger.Fail(p.buckets[0].Bucket, messages.ErrRestartLimit))
	p.apply(p.ledger.Stopped(p.buckets[0].Bucket))
	p.want("a5: the bucket crashed too often", "stop")
	p.settle(nil, transient)
	p.want("a1: ok", "a2: the bucket crashed too often: no", "a3: ok", "a4: ok")
	equal(p, "left", p.ledger.Stats(p.now), ledger.Stats{})
}

func TestADrainingLedgerAdmitsOnlyWhatIsFromAdmittedWork(t *testing.T) {
	p := newPlay(t, ledger.Each)
	p.admit("a1")
	p.pass(0)
	p.apply(p.ledger.Drain())
	p.admit("a2")
	p.arrival.FromAdmittedWork = true
	p.admit("a3")
	p.run(0)
	p.ledger.Seal()
	p.admit("a4")
	p.want("a2: closed", "call a1", "call a3", "a4: closed")

	quiet := p.ledger.Quiet()
	p.settle()
	p.settle()
	p.pass(0)
	p.want("a1: ok", "a3: ok", "stop")
	p.ledger.Hold()
	p.apply(p.ledger.Stopped(p.buckets[0].Bucket))
	p.ledger.Release()
	equal(p, "quiet during a hold", isClosed(quiet), false)
	p.ledger.Release()
	equal(p, "quiet", isClosed(quiet) && p.ledger.Quiet() == nil, true)
}

func TestAbortAnswersEverybodyAndAbandonsTheCalls(t *testing.T) {
	p := newPlay(t, ledger.Each, eager)
	p.admit("a1")
	p.run(0)
	p.admit("a2")
	cutShort, e := p.ledger.Abort()
	p.apply(e)
	p.settle()
	p.want("call a1", "a1: outcome unknown: closed", "a2: closed", "abandon a1", "stop", "orphan a1")
	again, _ := p.ledger.Abort()
	equal(p, "cut short, and then nothing left to cut", cutShort && !again, true)
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func TestOnlyAWriteIsLeftInDoubt(t *testing.T) {
	for handler, want := range map[ledger.Handler]string{ledger.Each: "a1: outcome unknown: context deadline exceeded: no", ledger.Share: "a1: context deadline exceeded"} {
		p := newPlay(t, handler, eager)
		p.admit("a1")
		p.run(0)
		p.settle(transient)
		p.judge(retry(0))
		p.run(0)
		p.settleWith(outcome.Read[int](nil, context.DeadlineExceeded, 1, true))
		p.want("call a1", "call a1", want)
	}
}

func TestABucketThatIsAbortedBeforeItHasStartedStillStops(t *testing.T) {
	p := newPlay(t, ledger.Each)
	admitted := p.keyed.Admit(&request{Caller: "a1", Admitted: p.now}, &p.arrival)
	_, aborted := p.ledger.Abort()
	p.apply(aborted)
	p.apply(admitted)
	p.want("a1: closed", "stop")
}
