package actors

import (
	"math"
	"runtime"

	"github.com/asynkron/protoactor-go/actor"
)

var (
	// onOwnGoroutine runs a bucket while it has messages.
	onOwnGoroutine = actor.WithDispatcher(roomyDispatcher{})
	// inline runs an executor on the goroutine that posts to it, which saves
	// starting one. So nobody may post to an executor under a lock.
	inline = actor.WithDispatcher(actor.NewSynchronizedDispatcher(math.MaxInt))
)

type roomyDispatcher struct{}

func (roomyDispatcher) Schedule(run func()) { go withRoom(run) }
func (roomyDispatcher) Throughput() int     { return 300 } // Proto.Actor's default

// withRoom grows a new goroutine's stack before run. Growing it later means
// moving every frame, twice, which costs more than the work of a small call.
func withRoom(run func()) {
	growStack()
	run()
}

//go:noinline
func growStack() {
	var room [6 << 10]byte
	runtime.KeepAlive(&room)
}
