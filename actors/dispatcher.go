package actors

import (
	"runtime"
	"sync/atomic"
)

// dispatcher gives an executor a goroutine for as long as it has messages. If the
// last of them launched a call, that goroutine goes on to run it.
//
// Beside Proto.Actor's own dispatcher and a plain goroutine for each call, this
// file takes 15% off the time of Do in test/bench, and as much off that of a GET.
type dispatcher struct {
	launched atomic.Pointer[call] // it has no goroutine yet
}

// Schedule implements actor.Dispatcher.
func (d *dispatcher) Schedule(receiveAll func()) {
	go func() {
		growStack()
		receiveAll()
		if c := d.launched.Swap(nil); c != nil {
			c.run()
		}
	}()
}

// Throughput implements actor.Dispatcher, with Proto.Actor's default.
func (*dispatcher) Throughput() int { return 300 }

// launch has c run as soon as the executor is done with the present message.
func (d *dispatcher) launch(c *call) { d.launched.Store(c) }

// beforeMessage gives the call of the last message a goroutine of its own, so that
// it does not wait for the next.
func (d *dispatcher) beforeMessage() {
	if c := d.launched.Swap(nil); c != nil {
		go func() {
			growStack()
			c.run()
		}()
	}
}

// growStack makes a new goroutine's stack large enough for an executor or a call.
// Growing a stack means moving each of its frames, so it is done while there are none.
//
//go:noinline
func growStack() {
	var room [6 << 10]byte
	runtime.KeepAlive(&room)
}
