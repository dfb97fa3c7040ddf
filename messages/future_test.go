package messages_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice-actors/sluice/messages"
)

func TestEveryWaiterWakesWithTheOneOutcome(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for range 100 { // rounds, as the race detector bounds the goroutines alive
			deadline, cancel := context.WithTimeout(t.Context(), time.Second)
			var (
				all          sync.WaitGroup
				wins, others atomic.Int64
			)
			for range 100 {
				promise := new(messages.Promise[int])
				for value := range 2 {
					all.Go(func() {
						if time.Sleep(time.Second); promise.Resolve(value+1, nil) {
							wins.Add(1)
						}
					})
				}
				for range 3 {
					all.Go(func() {
						got, err := promise.Future().Await(deadline)
						<-promise.Future().Done()
						final, _ := promise.Future().Await(deadline)
						if final == 0 || got != final && !errors.Is(err, context.DeadlineExceeded) {
							others.Add(1)
						}
					})
				}
			}
			all.Wait()
			cancel()
			if wins.Load() != 100 || others.Load() > 0 {
				t.Fatalf("100 futures were resolved %d times, and %d waiters saw another outcome", wins.Load(), others.Load())
			}
		}
	})
}

func TestNotifyIsCalledOnceBeforeOrAfterTheAnswer(t *testing.T) {
	var (
		promise messages.Promise[int]
		sum     int
	)
	add := func(value int, _ error) { sum += value }
	promise.Future().Notify(add)
	promise.Resolve(1, nil)
	promise.Resolve(100, nil)
	promise.Future().Notify(add)
	if sum != 2 {
		t.Errorf("the callbacks saw %d in all, want 2", sum)
	}
}

func TestAwaitWaitsForAnAnswerThatItsContextBrings(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		var bound, free messages.Promise[int]
		bound.Bind(ctx)
		cancel()
		time.AfterFunc(time.Millisecond, func() { bound.Resolve(7, nil) })
		if _, err := free.Future().Await(ctx); !errors.Is(err, context.Canceled) {
			t.Errorf("a future that is not bound gave %v", err)
		}
		if got, err := bound.Future().Await(ctx); got != 7 || err != nil {
			t.Errorf("a bound future gave %d, %v", got, err)
		}
	})
}
