package actors

import (
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/sluice-actors/sluice/internal/ledger"
)

// bucket is the actor of one key. It keeps the time for the key's window, hands
// the jobs that come of it to its executor, and is that executor's supervisor.
// The rules of the window are in internal/ledger/window.go.
type bucket struct {
	mailbox
	batcher  *batcher
	requests *ledger.Bucket[caller]
	executor executor

	timer    *time.Timer // posts a tick; stopped with the actor
	crashes  []time.Time // the recent ones, its executor's too, for the strategy
	stopping bool
}

// tick tells a bucket that its window or its idle time may be over.
type tick struct{}

// spawn starts the actors of a new bucket.
func (b *batcher) spawn(requests *ledger.Bucket[caller]) {
	k := &bucket{batcher: b, requests: requests}
	k.queue, k.executor.queue, k.executor.bucket = &b.runQueue, &b.runQueue, k
	b.overseer.spawn(k)
}

// Wake implements ledger.Actor.
func (k *bucket) Wake(j *job) {
	if j == nil {
		k.PostUserMessage(tick{})
	} else {
		k.PostUserMessage(j)
	}
}

// Receive implements actor.Actor.
func (k *bucket) Receive(ctx actor.Context) {
	switch message := ctx.Message().(type) {
	case *actor.Started:
		k.pid, k.executor.pid = ctx.Self(), ctx.Spawn(k.executor.props(&k.executor))
		k.batcher.apply(k.batcher.ledger.Started(k.requests, k))
	case *actor.Stopping:
		k.stopping = true
		k.tickAt(time.Time{})
	case *job:
		k.executor.PostUserMessage(message)
	case tick:
		if !k.stopping {
			next, e := k.batcher.ledger.Tick(k.requests, time.Now())
			k.tickAt(next)
			k.batcher.apply(e)
		}
	}
}

// tickAt sets the timer, or stops it for the zero time.
func (k *bucket) tickAt(at time.Time) {
	switch {
	case at.IsZero() && k.timer != nil:
		k.timer.Stop()
	case at.IsZero():
	case k.timer == nil:
		k.timer = time.AfterFunc(time.Until(at), func() { k.PostUserMessage(tick{}) })
	default:
		k.timer.Reset(time.Until(at))
	}
}
