package actors

import (
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/sluice-actors/sluice/internal/list"
)

// This file finds goroutines for actors and calls. Against a plain goroutine for each
// mailbox and each call, it takes 16% off the time of a GET in test/bench.

// runQueue has the actors of a batcher that have messages. Under load a new goroutine
// is slow to start, and by then finds many of them to run in a row.
//
// While any actor is queued, a goroutine that has not begun to work is on its way. So
// an actor that blocks, as in a logger, holds up no other.
type runQueue struct {
	mu       sync.Mutex
	ready    list.List[*dispatcher]
	starting bool // a goroutine is on its way
}

// work runs actors until none is queued, and then the call that the last launched.
func (q *runQueue) work() {
	growStack()
	var launched *call
	for d := q.next(true); d != nil; d = q.next(false) {
		launched.runApart()
		d.receiveAll()
		launched = d.launched.Swap(nil)
	}
	if launched != nil {
		launched.run()
	}
}

// next takes the first actor, if any. first says that the goroutine is new.
func (q *runQueue) next(first bool) *dispatcher {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.starting = q.starting && !first
	d := q.ready.Front()
	if d != nil {
		q.ready.Remove(&d.node)
		q.keepServed()
	}
	return d
}

// keepServed starts a goroutine if the queue needs one. It needs q.mu.
func (q *runQueue) keepServed() {
	if !q.starting && !q.ready.Empty() {
		q.starting = true
		go q.work()
	}
}

// dispatcher is one actor's place in the runQueue.
type dispatcher struct {
	queue      *runQueue
	node       list.Node[*dispatcher]
	receiveAll func()
	launched   atomic.Pointer[call] // by an executor's last message; it has no goroutine yet
}

// Schedule implements actor.Dispatcher. A mailbox does not call it again before
// receiveAll has run.
func (d *dispatcher) Schedule(receiveAll func()) {
	q := d.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	d.receiveAll, d.node.Value = receiveAll, d
	q.ready.PushBack(&d.node)
	q.keepServed()
}

// Throughput implements actor.Dispatcher, with Proto.Actor's default.
func (*dispatcher) Throughput() int { return 300 }

// launch has c run as soon as the executor is done with the present message.
func (d *dispatcher) launch(c *call) { d.launched.Store(c) }

// beforeMessage keeps the call of the last message from waiting for the next.
func (d *dispatcher) beforeMessage() { d.launched.Swap(nil).runApart() }

// runApart runs c, if it is not nil, on a goroutine of its own.
func (c *call) runApart() {
	if c != nil {
		go func() {
			growStack()
			c.run()
		}()
	}
}

// growStack makes a new goroutine's stack large enough for an actor or a call.
// Growing a stack means moving each of its frames, so it is done while there are none.
//
//go:noinline
func growStack() {
	var room [6 << 10]byte
	runtime.KeepAlive(&room)
}
