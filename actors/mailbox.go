package actors

import "github.com/asynkron/protoactor-go/actor"

// mailbox is the way to an actor. It posts to the process itself and not
// through the registry, so that a message to an actor that has stopped is
// dropped quietly. As a dead letter it would show a request to the host's log.
type mailbox struct {
	pid     *actor.PID
	process actor.Process
}

func mailboxOf(system *actor.ActorSystem, pid *actor.PID) mailbox {
	process, _ := system.ProcessRegistry.Get(pid)
	return mailbox{pid, process}
}

// Post sends a message.
func (m *mailbox) Post(message any) { m.process.SendUserMessage(m.pid, message) }

// Stop stops the actor and its children, and drops the messages that are left.
func (m *mailbox) Stop() { m.signal(&actor.Stop{}) }

// signal sends a system message, which overtakes the others.
func (m *mailbox) signal(message any) { m.process.SendSystemMessage(m.pid, message) }

// propsOf returns props under which a restarted actor keeps its timers and tickets.
func propsOf(a actor.Actor, opts ...actor.PropsOption) *actor.Props {
	return actor.PropsFromProducerWithActorSystem(func(*actor.ActorSystem) actor.Actor { return a }, opts...)
}
