package actors

import (
	"runtime"
	"sync"

	"github.com/sluice-actors/sluice/internal/list"
)

// This file finds goroutines for actors and calls. Against a plain goroutine for each
// mailbox and each call, it takes 22% off the time of a distinct GET in httpexec's
// benchmark, and the mailbox that goes with it 4% more.

// runQueue has a batcher's actors that have messages, and its calls that have ended.
// Under load a new goroutine is slow to start, and by then finds many of them to run
// in a row, while their code is in the processor's cache.
//
// While any task is queued, a goroutine that has not begun to work is on its way. So
// a task that blocks, as in a logger or a callback, holds up no other.
type runQueue struct {
	mu       sync.Mutex
	ready    list.List[task]
	starting bool // a goroutine is on its way
}

// task is an entry in a runQueue.
type task interface {
	// perform returns the run that it launched, which has no goroutine yet, or nil.
	perform() *run
	place() *list.Node[task]
}

// work performs tasks until none is queued, and then handles the run that the last launched.
func (q *runQueue) work() {
	growStack(false)
	var launched *run
	for t := q.next(true); t != nil; t = q.next(false) {
		launched.handleApart()
		launched = t.perform()
	}
	if launched != nil {
		launched.handle()
	}
}

// next takes the first task, if any. first says that the goroutine is new.
func (q *runQueue) next(first bool) task {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.starting = q.starting && !first
	t := q.ready.Front()
	if t != nil {
		q.ready.Remove(t.place())
		q.keepServed()
	}
	return t
}

// add queues t.
func (q *runQueue) add(t task) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.push(t)
	q.keepServed()
}

// join queues t if a goroutine is on its way in any case, and reports whether it did.
func (q *runQueue) join(t task) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.starting {
		q.push(t)
	}
	return q.starting
}

// push needs q.mu.
func (q *runQueue) push(t task) {
	node := t.place()
	node.Value = t
	q.ready.PushBack(node)
}

// keepServed starts a goroutine if the queue needs one. It needs q.mu.
func (q *runQueue) keepServed() {
	if !q.starting && !q.ready.Empty() {
		q.starting = true
		go q.work()
	}
}

// handleApart handles r, if it is not nil, on a goroutine of its own.
func (r *run) handleApart() {
	if r != nil {
		go func() {
			growStack(false)
			r.handle()
		}()
	}
}

// growStack makes a new goroutine's stack large enough for an actor or a call.
// Growing a stack means moving each of its frames, so it is done while there are none.
// The room is in the frame even if it is not used, and is then not zeroed.
//
//go:noinline
func growStack(use bool) {
	if use {
		var room [6 << 10]byte
		runtime.KeepAlive(&room)
	}
}
