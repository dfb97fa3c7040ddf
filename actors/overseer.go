package actors

import (
	"sync"

	"github.com/asynkron/protoactor-go/actor"
)

// overseer is the parent of a batcher's buckets. It is a bare process, like
// Proto.Actor's own guardians, which cannot be removed from a host's system.
type overseer struct {
	runtime *actor.ActorSystem
	pid     *actor.PID

	mu      sync.Mutex
	buckets map[*actor.PID]*bucket
}

func (o *overseer) start(runtime *actor.ActorSystem) {
	o.runtime, o.buckets = runtime, map[*actor.PID]*bucket{}
	o.pid, _ = runtime.ProcessRegistry.Add(o, "sluice"+runtime.ProcessRegistry.NextId())
}

func (o *overseer) remove() { o.runtime.ProcessRegistry.Remove(o.pid) }

// spawn starts k as a child. It holds the lock meanwhile, so that a child that
// fails at once is known when its failure arrives.
func (o *overseer) spawn(k *bucket) {
	asChild := func(system *actor.ActorSystem, id string, props *actor.Props, root actor.SpawnerContext) (*actor.PID, error) {
		return actor.DefaultSpawner(system, id, props, parentContext{root, o.pid})
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.buckets[o.runtime.Root.SpawnPrefix(k.props(k, actor.WithSpawnFunc(asChild)), "sluice")] = k
}

type parentContext struct {
	actor.SpawnerContext
	self *actor.PID
}

func (c parentContext) Self() *actor.PID { return c.self }

func (*overseer) SendUserMessage(*actor.PID, any) {}
func (*overseer) Stop(*actor.PID)                 {}

// SendSystemMessage runs on the goroutine of the bucket that it is about.
func (o *overseer) SendSystemMessage(_ *actor.PID, message any) {
	switch m := message.(type) {
	case *actor.Failure:
		if k := o.child(m.Who, false); k != nil {
			k.supervise(&k.mailbox, m.RestartStats, m.Reason, m.Message)
		}
	case *actor.Terminated:
		if k := o.child(m.Who, true); k != nil {
			k.batcher.apply(k.batcher.ledger.Stopped(k.requests))
			k.batcher.ledger.Release()
		}
	}
}

func (o *overseer) child(pid *actor.PID, remove bool) *bucket {
	o.mu.Lock()
	defer o.mu.Unlock()
	k := o.buckets[pid]
	if remove {
		delete(o.buckets, pid)
	}
	return k
}
