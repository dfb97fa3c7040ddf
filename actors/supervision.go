package actors

import (
	"fmt"
	"log/slog"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/ledger"
	"github.com/sluice-actors/sluice/messages"
)

// The supervision tree is overseer → bucket → executor. At both levels the
// batcher's supervisor.Strategy decides what follows a failure, a 429 included.
// This file only carries the failure up and the decision down.

// failure is the reason with which an executor fails.
type failure struct {
	jobs  []ledger.Failure[caller]
	crash error // set if a handler or an actor crashed
}

// newFailure returns the failure of a call. Its jobs share one spendRetry, as the
// quota's budget counts calls and not requests.
func newFailure(jobs []ledger.Failure[caller], crash error, spendRetry func() bool) *failure {
	for _, job := range jobs {
		for _, incident := range job.Incidents {
			incident.SpendRetry = spendRetry
		}
	}
	return &failure{jobs, crash}
}

// raise suspends the executor until its supervisor has decided. It does what
// EscalateFailure does, without writing each 429 to the host's log.
func (e *executor) raise(f *failure) {
	e.PostSystemMessage(&actor.SuspendMailbox{})
	e.bucket.PostSystemMessage(&actor.Failure{Who: e.pid, Reason: f})
}

// HandleFailure implements actor.SupervisorStrategy for the bucket's executor.
func (k *bucket) HandleFailure(_ *actor.ActorSystem, _ actor.Supervisor, _ *actor.PID, stats *actor.RestartStatistics, reason, message any) {
	k.supervise(&k.executor.mailbox, stats, reason, message)
}

// supervise puts the failure of child, the bucket or its executor, before the
// strategy.
func (k *bucket) supervise(child *mailbox, stats *actor.RestartStatistics, reason, message any) {
	if k.stopping {
		return
	}
	b, d := k.batcher, &directives{bucket: k, child: child}
	if raised, ok := reason.(*failure); ok {
		d.crash, d.then = raised.crash, judged{raised}
		for _, job := range raised.jobs {
			d.incidents = append(d.incidents, job.Incidents...)
		}
	} else { // Proto.Actor has dropped the message on which the actor panicked
		d.crash, d.then = fmt.Errorf("an actor panicked: %v", reason), message
	}
	if d.crash != nil {
		b.metrics.Restarts.Inc()
		d.incidents = append(d.incidents, &attempt.Incident{Crashes: &k.crashes})
	}
	b.strategy.HandleFailure(b.system.runtime, d, child.pid, stats, d.incidents, message)
}

// directives is the actor.Supervisor through which the strategy acts on the
// one child that failed.
type directives struct {
	bucket    *bucket
	child     *mailbox
	incidents attempt.Incidents
	crash     error
	then      any // the message that the child gets if it goes on
}

func (d *directives) Children() []*actor.PID { return []*actor.PID{d.child.pid} }

func (d *directives) ResumeChildren(...*actor.PID) { d.goOn(&actor.ResumeMailbox{}) }

func (d *directives) RestartChildren(...*actor.PID) {
	if d.child == &d.bucket.mailbox {
		// A real restart would stop the executor too, and drop its mailbox.
		d.log(slog.LevelWarn, "bucket restarted")
		d.ResumeChildren()
		return
	}
	d.log(slog.LevelWarn, "executor restarted")
	d.goOn(&actor.Restart{})
}

func (d *directives) StopChildren(...*actor.PID) {
	d.log(slog.LevelError, "bucket stopped at its restart limit")
	b := d.bucket.batcher
	b.apply(b.ledger.Fail(d.bucket.requests, attempt.Because(messages.ErrRestartLimit, d.crash)))
}

func (d *directives) EscalateFailure(any, any) { d.StopChildren() }

func (d *directives) goOn(directive any) {
	if _, lifecycle := d.then.(actor.SystemMessage); !lifecycle {
		d.child.PostUserMessage(d.then)
	}
	d.child.PostSystemMessage(directive)
}

func (d *directives) log(level slog.Level, message string) {
	d.bucket.batcher.log(level, message, slog.Any("error", d.crash))
}
