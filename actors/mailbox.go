package actors

import (
	"sync"
	"sync/atomic"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/sluice-actors/sluice/internal/attempt"
)

// Messages to a bucket.
type (
	arrived struct{} // it has requests to collect
	tick    struct{} // its timer fired
	drain   struct{} // the batcher is closing
	emptied struct{} // its ledger is empty, as it asked to hear
)

// Messages to an executor. Those from outside pass through its bucket, which
// keeps them in order with the requests.
type (
	handoff[In, Out any]   struct{ requests []*request[In, Out] } // a window closed
	withdrawn[In, Out any] struct{ request *request[In, Out] }    // its caller left
	granted[In, Out any]   struct{ job *job[In, Out] }            // the quota gave a permit
	refused[In, Out any]   struct {                               // the quota never will
		job    *job[In, Out]
		reason error
	}
	finished[In, Out any] struct{ call *call[In, Out] } // the handler returned
	judged[In, Out any]   struct {                      // the supervisor decided
		job      *job[In, Out]
		incident *attempt.Incident
	}
	rested[In, Out any] struct{ job *job[In, Out] } // a backoff is over
	turn                struct{}                    // the resource may be free
)

// take removes up to n requests, so that no replay can give one to two jobs.
func (h *handoff[In, Out]) take(n int) (taken []*request[In, Out]) {
	n = min(n, len(h.requests))
	taken, h.requests = h.requests[:n], h.requests[n:]
	return taken
}

// nudge wakes an actor that has a message to replay.
type nudge struct{}

// mailbox is the way to an actor. It posts to the process itself and not
// through the registry, so that a message to an actor that has stopped is
// dropped quietly. As a dead letter it would show a request to the host's log.
type mailbox struct {
	pid     *actor.PID
	process actor.Process

	// Proto.Actor drops the message on which an actor crashed. Its supervisor
	// puts it here, to be handled before any other.
	mu        sync.Mutex
	replay    []any
	hasReplay atomic.Bool
}

func (m *mailbox) open(system *actor.ActorSystem, pid *actor.PID) {
	m.pid = pid
	m.process, _ = system.ProcessRegistry.Get(pid)
}

func (m *mailbox) post(message any) { m.process.SendUserMessage(m.pid, message) }

// signal posts a system message, which overtakes the others.
func (m *mailbox) signal(message any) { m.process.SendSystemMessage(m.pid, message) }

func (m *mailbox) keep(message any) {
	m.mu.Lock()
	m.replay = append(m.replay, message)
	m.hasReplay.Store(true)
	m.mu.Unlock()
	m.post(nudge{})
}

// deliver hands the kept messages to handle, and then this one. A kept message
// stays until handle has returned from it.
func (m *mailbox) deliver(message any, handle func(any)) {
	for m.hasReplay.Load() {
		m.mu.Lock()
		kept := m.replay[0]
		m.mu.Unlock()

		handle(kept)

		m.mu.Lock()
		m.replay[0], m.replay = nil, m.replay[1:]
		m.hasReplay.Store(len(m.replay) > 0)
		m.mu.Unlock()
	}
	handle(message)
}
