package actors

import (
	"fmt"
	"log/slog"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/messages"
)

// The supervision tree is overseer → bucket → executor. At both levels the
// batcher's supervisor.Strategy decides, and the code here carries it out.

// overseer is the parent of a batcher's buckets. It is a bare process, like
// Proto.Actor's own guardians, which cannot be removed from a host's system.
type overseer[In, Out any] struct{ batcher *Batcher[In, Out] }

// adopt spawns a bucket as a child of the overseer.
func (b *Batcher[In, Out]) adopt(system *actor.ActorSystem, id string, props *actor.Props, root actor.SpawnerContext) (*actor.PID, error) {
	return actor.DefaultSpawner(system, id, props, parentContext{root, b.overseer})
}

type parentContext struct {
	actor.SpawnerContext
	self *actor.PID
}

func (c parentContext) Self() *actor.PID { return c.self }

func (overseer[In, Out]) SendUserMessage(*actor.PID, any) {}
func (overseer[In, Out]) Stop(*actor.PID)                 {}

// SendSystemMessage runs on the goroutine of the bucket that it is about.
func (o overseer[In, Out]) SendSystemMessage(_ *actor.PID, message any) {
	b := o.batcher
	switch m := message.(type) {
	case *actor.Failure:
		b.mu.Lock()
		k := b.buckets[m.Who]
		b.mu.Unlock()
		if k != nil {
			k.supervise(&k.mailbox, m.RestartStats, m.Reason, m.Message)
		}
	case *actor.Terminated:
		b.mu.Lock()
		k := b.buckets[m.Who]
		b.mu.Unlock()
		if k != nil {
			k.bury()
		}
	}
}

// bury takes a stopped bucket out of the books. It has requests left only if
// something other than Sluice stopped it.
func (k *bucket[In, Out]) bury() {
	b := k.batcher
	k.fail(messages.ErrClosed, false)
	b.mu.Lock()
	delete(b.buckets, k.mailbox.pid)
	if k.resource != nil {
		b.forget(k.resource)
	}
	b.mu.Unlock()
	b.stopped()
}

// HandleFailure implements actor.SupervisorStrategy for the bucket's executor.
func (k *bucket[In, Out]) HandleFailure(_ *actor.ActorSystem, _ actor.Supervisor, _ *actor.PID, stats *actor.RestartStatistics, reason, message any) {
	k.supervise(&k.executor.mailbox, stats, reason, message)
}

// raised is the reason with which an executor fails on purpose.
type raised[In, Out any] struct {
	jobs      []*job[In, Out]
	incidents attempt.Incidents // one for each job
	crash     error             // set if the handler crashed
}

// raise suspends the executor until its supervisor has decided. It does what
// EscalateFailure does, without writing each 429 to the host's log.
func (e *executor[In, Out]) raise(reason *raised[In, Out]) {
	e.mailbox.signal(&actor.SuspendMailbox{})
	e.bucket.mailbox.signal(&actor.Failure{Who: e.mailbox.pid, Reason: reason})
}

// supervise puts the failure of child, the bucket or its executor, before the
// strategy.
func (k *bucket[In, Out]) supervise(child *mailbox, stats *actor.RestartStatistics, reason, message any) {
	if k.stopping {
		return
	}
	b := k.batcher
	failure, onPurpose := reason.(*raised[In, Out])
	if !onPurpose {
		failure = &raised[In, Out]{crash: fmt.Errorf("an actor panicked: %v", reason)}
		child.keep(message)
	}
	incidents := failure.incidents
	if failure.crash != nil {
		b.metrics.Restarts.Inc()
		incidents = append(incidents, &attempt.Incident{Crashes: &k.crashes})
	}
	b.strategy.HandleFailure(b.system.runtime, &directives[In, Out]{k, child, failure}, child.pid, stats, incidents, message)
}

// directives is the actor.Supervisor through which the strategy acts on the
// one child that failed.
type directives[In, Out any] struct {
	bucket  *bucket[In, Out]
	child   *mailbox
	failure *raised[In, Out]
}

func (d *directives[In, Out]) Children() []*actor.PID { return []*actor.PID{d.child.pid} }

func (d *directives[In, Out]) ResumeChildren(...*actor.PID) {
	d.announce()
	d.child.signal(&actor.ResumeMailbox{})
}

func (d *directives[In, Out]) RestartChildren(...*actor.PID) {
	if d.child == &d.bucket.mailbox {
		// A real restart would stop the executor too, and drop its mailbox.
		d.log(slog.LevelWarn, "bucket restarted")
		d.ResumeChildren()
		return
	}
	d.log(slog.LevelWarn, "executor restarted")
	d.announce()
	d.child.signal(&actor.Restart{})
}

func (d *directives[In, Out]) StopChildren(...*actor.PID) {
	d.log(slog.LevelError, "bucket stopped at its restart limit")
	d.bucket.fail(&causedError{messages.ErrRestartLimit, d.failure.crash}, false)
}

func (d *directives[In, Out]) EscalateFailure(any, any) { d.StopChildren() }

// announce tells the executor the verdicts.
func (d *directives[In, Out]) announce() {
	for i, j := range d.failure.jobs {
		d.child.post(judged[In, Out]{j, d.failure.incidents[i]})
	}
}

func (d *directives[In, Out]) log(level slog.Level, message string) {
	b := d.bucket.batcher
	b.system.log(level, message, slog.String("batcher", b.name), slog.Any("error", d.failure.crash))
}
