package ledger_test

import (
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/ledger"
	"github.com/sluice-actors/sluice/messages"
)

func sharing(t *testing.T) *play {
	p := newPlay(t, ledger.Share, eager)
	p.admit("a1")
	p.run(0)
	p.want("call a1")
	return p
}

func TestAReadJoinsTheCallUnderWayWhateverTheQuotaSays(t *testing.T) {
	p := sharing(t)
	p.arrival.Refusal = messages.ErrCircuitOpen
	p.admit("a2 b1")
	p.run(time.Second)
	p.settle()
	p.want("b1: circuit open", "a1: ok", "a2: ok")
}

func TestASharedCallIsAbandonedByItsLastCaller(t *testing.T) {
	p := sharing(t)
	p.admit("a2")
	p.withdraw("a1")
	p.want("a1: context canceled")
	p.withdraw("a2")
	p.admit("a3")
	p.run(0)
	p.settle()
	p.settle()
	p.want("a2: context canceled", "abandon a1", "call a3", "orphan a1", "a3: ok")
}

func TestAJoinerIsNotJudgedByACallThatBeganBeforeIt(t *testing.T) {
	p := sharing(t)
	p.admit("a2")
	p.settle(transient)
	equal(p, "incidents", len(p.judge(retry(time.Hour))), 1)
	p.run(0)
	p.want("call a1")
	p.settle(transient)
	incidents := p.judge(giveUp, retry(time.Second))
	equal(p, "faults", [2]int{incidents[0].History.Faults, incidents[1].History.Faults}, [2]int{2, 1})
	p.run(time.Second - 1)
	p.want("a1: gave up: no")
	p.run(1)
	p.want("call a2")
}

func TestAJoinerCutsABackoffShortUnlessTheResourceIsLocked(t *testing.T) {
	for failure, calls := range map[error][]string{transient: {"call a1"}, throttled: {"call a1"}, busy: nil} {
		p := sharing(t)
		p.settle(failure)
		p.judge(retry(time.Hour))
		p.run(0)
		p.admit("a2")
		p.run(0)
		p.want(calls...)
	}
}
