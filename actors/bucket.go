package actors

import (
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/sluice-actors/sluice/internal/metrics"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/supervisor"
)

// bucket is the actor of one key. It owns the window, and is the parent and
// supervisor of the key's executor.
type bucket[In, Out any] struct {
	batcher  *Batcher[In, Out]
	quota    *supervisor.Quota
	gate     permit.Gate
	resource *resource[In, Out] // nil if its calls run concurrently
	mailbox  mailbox
	executor executor[In, Out]

	books[In, Out]

	// The actor's own.
	intake   []*request[In, Out] // collected, and not yet gathered
	window   window[*request[In, Out]]
	timer    *time.Timer // stopped with the actor
	wakeAt   moment      // zero unless the timer is set
	crashes  []time.Time
	draining bool
	stopping bool
}

// spawn starts a bucket. It needs b.mu.
func (b *Batcher[In, Out]) spawn(quota *supervisor.Quota, resource string) *bucket[In, Out] {
	k := &bucket[In, Out]{batcher: b, quota: quota, gate: quota.Gate()}
	k.executor.bucket, k.arrivals.quorum = k, 1
	if resource != "" {
		k.resource = b.resource(resource)
	}
	b.use(quota)
	runtime := b.system.runtime
	k.mailbox.open(runtime, runtime.Root.SpawnPrefix(propsOf(k, onOwnGoroutine, actor.WithSpawnFunc(b.adopt)), "sluice"))
	b.buckets[k.mailbox.pid] = k
	b.running++
	return k
}

// propsOf returns props under which a restarted actor keeps its state.
func propsOf(a actor.Actor, opts ...actor.PropsOption) *actor.Props {
	return actor.PropsFromProducerWithActorSystem(func(*actor.ActorSystem) actor.Actor { return a }, opts...)
}

// Receive implements actor.Actor.
func (k *bucket[In, Out]) Receive(ctx actor.Context) {
	switch message := ctx.Message().(type) {
	case *actor.Started:
		k.executor.mailbox.open(ctx.ActorSystem(), ctx.Spawn(propsOf(&k.executor, inline)))
	case *actor.Stopping:
		k.stopping = true
		if k.timer != nil {
			k.timer.Stop()
		}
	case *actor.Stopped, *actor.Terminated:
	default:
		if !k.stopping {
			k.mailbox.deliver(message, k.handle)
		}
	}
}

func (k *bucket[In, Out]) handle(message any) {
	switch m := message.(type) {
	case arrived:
		k.collect()
		k.listen()
	case tick:
		k.wakeAt = 0
		k.review()
	case drain:
		k.draining = true
		k.review()
	case emptied:
		k.review()
	case granted[In, Out]:
		// A scarce permit should carry all that it can.
		if m.job.hasRoom.Load() {
			k.collect()
			k.flush(metrics.WindowPermit)
			k.listen()
		}
		k.executor.mailbox.post(message)
	case withdrawn[In, Out], refused[In, Out], turn:
		k.executor.mailbox.post(message)
	}
}

func (k *bucket[In, Out]) gather(r *request[In, Out]) {
	b := k.batcher
	if r.joins {
		k.executor.mailbox.post(&handoff[In, Out]{[]*request[In, Out]{r}})
		return
	}
	if len(k.window.items) > 0 {
		// The request may have overtaken the tick that ends the window before it.
		if due, reason := k.window.due(b.idleTimeout, b.maxTimeout); r.admitted >= due {
			k.flush(reason)
		} else if r.alone && k.window.items[0].gone.Load() {
			k.flush(metrics.WindowIdle)
		}
	}
	k.window.add(r, r.admitted)
	switch {
	case r.alone && b.eager:
		k.flush(metrics.WindowEager)
	case len(k.window.items) >= b.maxItems:
		k.flush(metrics.WindowMaxItems)
	case len(k.window.items) == 1:
		due, _ := k.window.due(b.idleTimeout, b.maxTimeout)
		k.wake(due)
	}
}

// review does what is due: it closes the window, or stops an idle bucket.
func (k *bucket[In, Out]) review() {
	b, now := k.batcher, k.batcher.now()
	k.collect()
	defer k.listen()
	if len(k.window.items) > 0 {
		due, reason := k.window.due(b.idleTimeout, b.maxTimeout)
		switch {
		case k.draining:
			k.flush(metrics.WindowDrain)
		case now < due:
			k.wake(due)
			return
		default:
			k.flush(reason)
		}
	}
	if quietAt := k.window.last + b.linger; now < quietAt && !k.draining {
		k.wake(quietAt)
	} else {
		k.retireIfIdle()
	}
}

func (k *bucket[In, Out]) flush(reason metrics.WindowEnd) {
	if len(k.window.items) == 0 {
		return
	}
	b := k.batcher
	b.metrics.Windows[reason].Inc()
	b.metrics.WindowTime.Observe((b.now() - k.window.opened).Seconds())
	k.executor.mailbox.post(&handoff[In, Out]{k.window.take()})
	k.wake(k.window.last + b.linger)
}

// wake makes sure of a tick at that time or earlier. An early tick only sets
// the timer again, which is cheaper than doing so for each request.
func (k *bucket[In, Out]) wake(at moment) {
	if k.wakeAt != 0 && k.wakeAt <= at {
		return
	}
	k.wakeAt = at
	if k.timer == nil {
		k.timer = time.AfterFunc(at-k.batcher.now(), func() { k.mailbox.post(tick{}) })
	} else {
		k.timer.Reset(at - k.batcher.now())
	}
}
