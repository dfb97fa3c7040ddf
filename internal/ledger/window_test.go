package ledger_test

import (
	"runtime"
	"testing"
	"time"
	"weak"

	"github.com/sluice-actors/sluice/internal/ledger"
	"github.com/sluice-actors/sluice/messages"
)

func TestWhenAWindowCloses(t *testing.T) {
	for name, tc := range map[string]struct {
		rules  ledger.Window
		gaps   []time.Duration // between requests
		closes time.Duration   // after the last
	}{
		"idle":     {ledger.Window{IdleTimeout: 10 * ms, MaxTimeout: time.Second, MaxItems: 9}, []time.Duration{9 * ms, 9 * ms}, 10 * ms},
		"max time": {ledger.Window{IdleTimeout: 10 * ms, MaxTimeout: 25 * ms, MaxItems: 9}, []time.Duration{9 * ms, 9 * ms}, 7 * ms},
		"full":     {ledger.Window{IdleTimeout: 10 * ms, MaxTimeout: time.Second, MaxItems: 3}, []time.Duration{0, 0}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPlay(t, ledger.Batch, func(cfg *ledger.Config) { cfg.Window = tc.rules })
			p.admit("a1")
			for i, gap := range tc.gaps {
				p.run(gap)
				p.admit([]string{"a2", "a3"}[i])
			}
			if tc.closes > 0 {
				p.run(tc.closes - 1)
			}
			p.want()
			p.run(min(tc.closes, 1))
			p.want("call a1 a2 a3")
		})
	}
}

func TestARequestThatOvertakesTheTickOpensTheNextWindow(t *testing.T) {
	p := newPlay(t, ledger.Each)
	p.admit("a1")
	p.now = p.now.Add(10 * ms)
	p.admit("a2")
	p.run(0)
	p.want("call a1")
}

func TestEagerIsForARequestWhoseKeyHasNothingPending(t *testing.T) {
	p := newPlay(t, ledger.Batch, eager)
	p.admit("a1")
	p.run(0)
	p.admit("a2 b1")
	p.run(0)
	p.want("call a1", "call b1")
}

func TestRequestsThatLeftDoNotFillAWindow(t *testing.T) {
	p := newPlay(t, ledger.Batch)
	p.admit("a1 a2 a3")
	p.withdraw("a2")
	p.admit("a4")
	p.run(0)
	p.want("a2: context canceled")
	p.admit("a5")
	p.run(0)
	p.want("call a1 a3 a4 a5")
}

func TestAWaitingBatchFillsUpAndAScarcePermitTakesTheWindow(t *testing.T) {
	for waited, call := range map[bool]string{true: "call a1 a2 a3 a4", false: "call a1 a2"} {
		p := newPlay(t, ledger.Batch)
		p.admit("a1")
		p.pass(10 * ms)
		p.admit("a2")
		p.pass(10 * ms)
		p.admit("a3 a4 a5")
		p.begin(p.woken[0], waited)
		p.want(call)
	}
}

func TestAnIdleBucketTakesANewKeyOrStops(t *testing.T) {
	p := newPlay(t, ledger.Each, eager)
	for _, name := range []string{"a1", "b1", "a2"} {
		p.admit(name)
		p.run(0)
		p.settle()
		p.want("call "+name, name+": ok")
	}
	equal(p, "buckets", len(p.buckets), 1)
	p.admit("a3 b2")
	equal(p, "buckets for two keys at once", len(p.buckets), 2)
	p.withdraw("a3 b2")
	p.log = nil
	p.pass(time.Hour - 1)
	p.want()
	p.pass(1)
	p.want("stop", "stop")
	p.admit("a4")
	equal(p, "buckets ever", len(p.buckets), 3)
}

func TestTheLastOfTheQueueIsKeptForHigherPriorities(t *testing.T) {
	p := newPlay(t, ledger.Batch, func(cfg *ledger.Config) { cfg.MaxPending = 10 })
	for priority := messages.Low; priority <= messages.High; priority++ {
		p.class.Priority = priority
		p.admit("a0 a1 a2 a3 a4 a5 a6 a7 a8 a9")
	}
	equal(p, "queued", p.ledger.Stats(p.now).Queued, [3]int{7, 2, 1})
}

func TestBatchesFollowTheLatencyTarget(t *testing.T) {
	p := newPlay(t, ledger.Batch, func(cfg *ledger.Config) { cfg.TargetLatency = time.Second })
	p.admit("a1 a2 a3 a4")
	p.run(0)
	p.pass(time.Minute)
	p.settle()
	p.log = nil
	p.admit("a1 a2 a3 a4")
	p.begin(p.woken[0], false)
	equal(p, "the surplus goes ahead", p.plan(p.woken[1]).Resumed, true)
	p.run(0)
	p.want("call a1 a2", "call a3 a4")
	p.settle()
	p.settle()
	p.log = nil
	p.admit("a1 a2 a3 a4")
	p.run(0)
	p.want("call a1 a2 a3 a4")
}

func TestASlowCallOfOneItemLeavesBatchesWhole(t *testing.T) {
	p := newPlay(t, ledger.Batch, func(cfg *ledger.Config) { cfg.TargetLatency = time.Second })
	p.admit("a1")
	p.run(10 * ms)
	p.pass(time.Minute)
	p.settle()
	p.admit("a2 a3 a4 a5")
	p.run(0)
	p.want("call a1", "a1: ok", "call a2 a3 a4 a5")
}

func TestRequestsThatLeftAJobCanBeCollected(t *testing.T) {
	p := newPlay(t, ledger.Batch)
	p.admit("a1 a2 a3")
	left := weak.Make(p.requests["a1"])
	p.withdraw("a1 a2")
	clear(p.requests)
	runtime.GC()
	equal(p, "collected", left.Value() == nil, true)
	runtime.KeepAlive(p)
}
