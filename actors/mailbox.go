package actors

import (
	"sync"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/sluice-actors/sluice/internal/list"
)

// mailbox implements actor.Mailbox, as a task of a runQueue. It lies within its actor,
// whereas Proto.Actor's is spread over seven objects, each a miss in the cache.
//
// Sluice posts to it directly and not through the registry, so that a message to an
// actor that has stopped is dropped quietly. As a dead letter it would show a request
// to the host's log.
type mailbox struct {
	queue   *runQueue
	node    list.Node[task]
	pid     *actor.PID
	invoker actor.MessageInvoker

	mu           sync.Mutex
	user, system fifo
	scheduled    bool // it is in the queue, or being performed

	// These belong to the goroutine that performs it.
	suspended bool
	launched  *run // by the present message, to be handled once the actor is done with that
}

// props returns those of the mailbox's actor, which keeps its timers and tickets when
// it is restarted.
func (m *mailbox) props(a actor.Actor, opts ...actor.PropsOption) *actor.Props {
	opts = append(opts, actor.WithMailbox(func() actor.Mailbox { return m }))
	return actor.PropsFromProducerWithActorSystem(func(*actor.ActorSystem) actor.Actor { return a }, opts...)
}

// Stop stops the actor and its children, and drops the messages that are left.
func (m *mailbox) Stop() { m.PostSystemMessage(&actor.Stop{}) }

// PostUserMessage implements actor.Mailbox.
func (m *mailbox) PostUserMessage(message any) { m.post(&m.user, message) }

// PostSystemMessage implements actor.Mailbox. Its message overtakes the others.
func (m *mailbox) PostSystemMessage(message any) { m.post(&m.system, message) }

// RegisterHandlers implements actor.Mailbox.
func (m *mailbox) RegisterHandlers(invoker actor.MessageInvoker, _ actor.Dispatcher) {
	m.invoker = invoker
}

// Start implements actor.Mailbox.
func (*mailbox) Start() {}

// UserMessageCount implements actor.Mailbox.
func (m *mailbox) UserMessageCount() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.user.len()
}

func (m *mailbox) post(to *fifo, message any) {
	m.mu.Lock()
	to.push(message)
	idle := !m.scheduled
	m.scheduled = true
	m.mu.Unlock()
	if idle {
		m.queue.add(m)
	}
}

// perform implements task. It delivers messages until none is due.
func (m *mailbox) perform() (launched *run) {
	for message, system := m.next(); message != nil; message, system = m.next() {
		launched.handleApart()
		m.deliver(message, system)
		launched, m.launched = m.launched, nil
	}
	return launched
}

func (m *mailbox) place() *list.Node[task] { return &m.node }

// next takes the message that is due. If there is none, the mailbox is idle from then on.
func (m *mailbox) next() (message any, system bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if message = m.system.pop(); message != nil {
		return message, true
	}
	if !m.suspended {
		message = m.user.pop()
	}
	m.scheduled = message != nil
	return message, false
}

// deliver hands the actor a message, and its supervisor any panic.
func (m *mailbox) deliver(message any, system bool) {
	defer func() {
		if reason := recover(); reason != nil {
			m.invoker.EscalateFailure(reason, message)
		}
	}()
	if !system {
		m.invoker.InvokeUserMessage(message)
		return
	}
	switch message.(type) {
	case *actor.SuspendMailbox:
		m.suspended = true
	case *actor.ResumeMailbox:
		m.suspended = false
	default:
		m.invoker.InvokeSystemMessage(message)
	}
}

// fifo is a queue of messages, which allocates nothing for one at a time.
type fifo struct {
	first any // nil if it is empty
	rest  []any
}

func (f *fifo) len() int {
	if f.first == nil {
		return 0
	}
	return 1 + len(f.rest)
}

func (f *fifo) push(message any) {
	if f.first == nil {
		f.first = message
	} else {
		f.rest = append(f.rest, message)
	}
}

// pop returns nil if f is empty.
func (f *fifo) pop() any {
	message := f.first
	if len(f.rest) == 0 {
		*f = fifo{}
	} else {
		f.first, f.rest[0], f.rest = f.rest[0], nil, f.rest[1:]
	}
	return message
}
