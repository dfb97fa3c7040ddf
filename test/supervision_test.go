package test

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/messages"
)

func TestAnExecutorTakesNoMessageUntilItsSupervisorHasDecided(t *testing.T) {
	var (
		holding    atomic.Bool
		toExecutor atomic.Int64
	)
	host := newHost(nil)
	inWorldWith(t, actors.Config{ActorSystem: host.system}, func(w *world) {
		host.onMessage = func(executor bool) {
			if executor {
				toExecutor.Add(1)
			} else if holding.Load() {
				time.Sleep(time.Minute)
			}
		}
		b := w.batcher(options{MaxItems: 1, Quota: unlimited(), Each: new(journal).each(func(n, _ int) error {
			if n > 2 {
				return nil
			}
			time.Sleep(time.Duration(n) * time.Second)
			return messages.Transient(errAPI)
		})})
		futures := submitAll(w.Context(), b, upTo(2))
		pass(100 * ms)
		holding.Store(true)
		futures = append(futures, b.Submit(w.Context(), 3)) // its message keeps the supervisor busy
		pass(100 * ms)
		holding.Store(false)
		before := toExecutor.Load()
		pass(10 * time.Second)
		want(w, "failures that the executor has heard of", toExecutor.Load()-before, 1)
		wantSuccess(w, futures...)
	})
}

func TestACrashRestartsTheExecutorAndAFaultDoesNot(t *testing.T) {
	host := newHost(nil)
	inWorldWith(t, actors.Config{ActorSystem: host.system}, func(w *world) {
		b := w.batcher(options{Each: new(journal).each(func(n, in int) error {
			if in == 2 {
				panic("boom")
			}
			return map[int]error{1: messages.Transient(errAPI), 2: messages.Throttled(errAPI, 0)}[n]
		})})
		w.wantServed(b, 1)
		want(w, "restarts after a fault and a throttle", host.restarts.Load(), 0)
		_ = wantAs[*messages.PanicError](w, errorOf(b.Submit(w.Context(), 2)))
		w.wantServed(b, 3)
		want(w, "restarts after a crash", host.restarts.Load(), 1)
	})
}

func TestAnActorThatBlocksHoldsUpNoOtherKey(t *testing.T) {
	var toExecutors atomic.Int64
	host := newHost(nil)
	inWorldWith(t, actors.Config{ActorSystem: host.system}, func(w *world) {
		host.onMessage = func(executor bool) {
			if executor && toExecutors.Add(1) == 10 {
				time.Sleep(time.Minute)
			}
		}
		var j journal
		b := w.batcher(options{Key: func(in int) int { return in }, Eager: true, Quota: unlimited(), Each: j.each(nil)})
		futures := submitAll(w.Context(), b, upTo(50))
		pass(ms)
		want(w, "calls while one executor is blocked", j.count(), 49)
		wantSuccess(w, futures...)
	})
}
