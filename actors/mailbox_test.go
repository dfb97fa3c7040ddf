package actors

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/asynkron/protoactor-go/actor"
)

// inbox records what a mailbox delivers. It has no lock, so that the race detector
// sees two deliveries at once.
type inbox struct {
	mailbox
	got     []string
	receive func(message any)
}

func newInbox(queue *runQueue, receive func(message any)) *inbox {
	in := &inbox{mailbox: mailbox{queue: queue}, receive: receive}
	in.RegisterHandlers(in, nil)
	return in
}

func (in *inbox) InvokeSystemMessage(message any) { in.got = append(in.got, fmt.Sprint(message)) }

func (in *inbox) InvokeUserMessage(message any) {
	in.receive(message)
	in.got = append(in.got, fmt.Sprint(message))
}

func (in *inbox) EscalateFailure(reason, message any) {
	in.got = append(in.got, fmt.Sprint(reason, " on ", message))
}

func (in *inbox) want(t *testing.T, messages ...string) {
	t.Helper()
	if synctest.Wait(); !slices.Equal(in.got, messages) {
		t.Errorf("got %q, want %q", in.got, messages)
	}
}

func TestASuspendedMailboxDeliversOnlySystemMessagesAndKeepsTheRestInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := newInbox(new(runQueue), func(any) {})
		in.PostSystemMessage(&actor.SuspendMailbox{})
		for _, message := range []string{"a", "b", "c"} {
			in.PostUserMessage(message)
		}
		in.PostSystemMessage("system")
		in.want(t, "system")
		if n := in.UserMessageCount(); n != 3 {
			t.Errorf("%d messages wait, want 3", n)
		}
		in.PostSystemMessage(&actor.ResumeMailbox{})
		in.want(t, "system", "a", "b", "c")
	})
}

func TestAPanicGoesToTheSupervisorWithItsMessage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := newInbox(new(runQueue), func(message any) {
			if message == "a" {
				panic("crash")
			}
		})
		in.PostUserMessage("a")
		in.PostUserMessage("b")
		in.want(t, "crash on a", "b")
	})
}

func TestEachOfManySendersMessagesIsDeliveredOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := newInbox(new(runQueue), func(any) {})
		var senders sync.WaitGroup
		for range 10 {
			senders.Go(func() {
				for range 100 {
					in.PostUserMessage("a")
				}
			})
		}
		senders.Wait()
		in.want(t, slices.Repeat([]string{"a"}, 1000)...)
	})
}

func TestAnActorThatBlocksHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		queue, release := new(runQueue), make(chan struct{})
		blocked, other := newInbox(queue, func(any) { <-release }), newInbox(queue, func(any) {})
		blocked.PostUserMessage("a")
		other.PostUserMessage("b")
		other.want(t, "b")
		close(release)
		blocked.want(t, "a")
	})
}
