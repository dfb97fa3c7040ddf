package actors

import (
	"slices"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/sluice-actors/sluice/internal/list"
)

// executor is the actor that turns a bucket's requests into calls. It never
// blocks: a job that waits is a ticket at the gate or a timer, and a handler
// runs on a goroutine of its own and reports back by message.
//
// Each message is ignored unless its job is in the state that expects it, so
// one that is late, or replayed after a crash, does no harm.
type executor[In, Out any] struct {
	bucket  *bucket[In, Out]
	mailbox mailbox
	jobs    list.List[*job[In, Out]] // in the order of their requests
}

// Receive implements actor.Actor.
func (e *executor[In, Out]) Receive(ctx actor.Context) {
	switch message := ctx.Message().(type) {
	case *actor.Started, *actor.Restarting, *actor.Stopped:
	case *actor.Stopping:
		for j := range e.jobs.All() {
			e.drop(j)
		}
	default:
		e.mailbox.deliver(message, e.handle)
	}
}

func (e *executor[In, Out]) handle(message any) {
	switch m := message.(type) {
	case *handoff[In, Out]:
		e.accept(m)
	case withdrawn[In, Out]:
		e.letGo(m.request)
	case granted[In, Out]:
		if m.job.state == jobWaiting {
			e.launch(m.job)
		}
	case refused[In, Out]:
		if m.job.state == jobWaiting {
			e.giveUp(m.job, m.reason)
		}
	case finished[In, Out]:
		if m.call.job.state == jobCalling {
			e.regroup(m.call)
		}
	case judged[In, Out]:
		if m.job.state == jobFailed {
			e.obey(m.job, m.incident)
		}
	case rested[In, Out]:
		if m.job.state == jobResting {
			e.ready(m.job)
		}
	}
	e.takeTurn()
}

// accept makes jobs of a window's requests.
func (e *executor[In, Out]) accept(h *handoff[In, Out]) {
	b := e.bucket.batcher
	if h.requests = withoutGone(h.requests); len(h.requests) == 0 {
		return
	}
	switch b.mode {
	case modeShare:
		e.share(h.requests)
	case modeEach:
		b.metrics.Size.Observe(float64(len(h.requests)))
		for len(h.requests) > 0 {
			e.ready(e.newJob(e.jobs.Back(), slices.Clone(h.take(1))))
		}
	case modeBatch:
		if last := e.jobs.Back(); last != nil {
			taken := h.take(last.room())
			last.add(taken)
			if last.state == jobWaiting {
				last.joinLanes(taken)
			}
		}
		if len(h.requests) > 0 {
			e.ready(e.newJob(e.jobs.Back(), h.take(len(h.requests))))
		}
	}
}

// share makes sure that a job serves the ledger, which requests are in.
func (e *executor[In, Out]) share(requests []*request[In, Out]) {
	k := e.bucket
	k.batcher.mu.Lock()
	j := k.sharedJob
	fresh := j == nil && slices.ContainsFunc(requests, func(r *request[In, Out]) bool { return !r.gone.Load() })
	if fresh {
		j = e.newJob(e.jobs.Back(), nil)
		k.sharedJob = j
	}
	k.batcher.mu.Unlock()

	if fresh {
		e.ready(j)
	} else if j != nil && j.state == jobWaiting {
		j.joinLanes(requests)
	}
}

// newJob adds a job behind prev, or first if prev is nil.
func (e *executor[In, Out]) newJob(prev *job[In, Out], requests []*request[In, Out]) *job[In, Out] {
	j := &job[In, Out]{bucket: e.bucket}
	j.node.Value, j.ticket.Holder = j, j
	j.add(requests)
	if prev == nil {
		e.jobs.PushFront(&j.node)
	} else {
		e.jobs.InsertAfter(&prev.node, &j.node)
	}
	return j
}

// ready sends j to the gate, or leaves it for takeTurn if there is a resource.
func (e *executor[In, Out]) ready(j *job[In, Out]) {
	j.state = jobParked
	if e.bucket.resource == nil {
		e.acquire(j)
	}
}

// takeTurn sends the first job to the gate if the resource is its to use.
func (e *executor[In, Out]) takeTurn() {
	k := e.bucket
	for k.resource != nil && !e.jobs.Empty() && e.jobs.Front().state == jobParked {
		k.batcher.mu.Lock()
		claimed := k.resource.claim(k)
		k.batcher.mu.Unlock()
		if !claimed {
			return
		}
		e.acquire(e.jobs.Front())
	}
}

func (e *executor[In, Out]) acquire(j *job[In, Out]) {
	j.state = jobWaiting
	members := e.reachable(j)
	if len(members) == 0 {
		e.drop(j)
		return
	}
	if j.ticket.Since.IsZero() {
		j.ticket.Since = time.Now()
	}
	if members[0].id == 0 {
		members[0].id = requestIDs.Add(1)
	}
	j.ticket.Target, j.ticket.Request = e.bucket.batcher.targetOf(members[0].in), members[0].id
	j.ticket.Deadline, j.ticket.Retry = time.Time{}, true
	for _, r := range members {
		j.ticket.Retry = j.ticket.Retry && r.failed
		if !r.deadline.IsZero() && (j.ticket.Deadline.IsZero() || r.deadline.Before(j.ticket.Deadline)) {
			j.ticket.Deadline = r.deadline
		}
	}
	j.ticket.Resumed = j.ticket.Resumed || j.history.Calls > 0 && !j.ticket.Retry
	if e.bucket.gate.Acquire(&j.ticket, members[0].class) {
		e.launch(j)
	} else {
		j.joinLanes(members)
	}
}

// reachable dismisses the members of j whose deadline falls before any permit,
// and returns the others.
func (e *executor[In, Out]) reachable(j *job[In, Out]) []*request[In, Out] {
	k := e.bucket
	members, dismissed := j.members(), false
	for _, r := range members {
		if r.deadline.IsZero() {
			continue
		}
		if err := k.gate.Reachable(r.target, r.deadline); err != nil {
			k.batcher.dismiss(r, err)
			dismissed = true
		}
	}
	if dismissed {
		return j.members()
	}
	return members
}

// launch starts the call of a job that holds a permit.
func (e *executor[In, Out]) launch(j *job[In, Out]) {
	k := e.bucket
	if !k.gate.Begin(&j.ticket) {
		j.ticket.Resumed = true
		e.acquire(j)
		return
	}
	j.hasRoom.Store(false)
	j.ticket.Resumed = false
	c, surplus := k.begin(j)
	if c == nil {
		e.drop(j)
		return
	}
	j.state = jobCalling
	j.history.Calls++
	if len(surplus) > 0 {
		rest := e.newJob(j, surplus)
		rest.history, rest.ticket.Resumed = j.history, true
		rest.history.Calls--
		defer e.ready(rest)
	}
	go withRoom(c.run)
}

// letGo forgets a request whose caller left, and its job if that was the last.
func (e *executor[In, Out]) letGo(r *request[In, Out]) {
	if e.bucket.batcher.mode == modeShare {
		for j := range e.jobs.All() {
			if j.state != jobCalling && !e.bucket.isShared(j) {
				e.drop(j)
			}
		}
		return
	}
	j := r.job
	if j == nil || j.state == jobCalling || j.state == jobDone {
		return
	}
	if j.left++; j.left*2 >= len(j.requests) {
		j.compact()
	}
	if len(j.requests) == 0 {
		e.drop(j)
	}
}

func (k *bucket[In, Out]) isShared(j *job[In, Out]) bool {
	k.batcher.mu.Lock()
	defer k.batcher.mu.Unlock()
	return k.sharedJob == j
}

// drop ends j, and returns what it holds, unless its call will.
func (e *executor[In, Out]) drop(j *job[In, Out]) {
	k, b := e.bucket, e.bucket.batcher
	if j.state == jobWaiting {
		k.gate.Cancel(&j.ticket)
	}
	if j.state != jobCalling && (b.mode == modeShare || k.resource != nil) {
		b.mu.Lock()
		if k.sharedJob == j {
			k.sharedJob = nil
		}
		if k.resource != nil && j.state == jobWaiting {
			k.resource.yield(b)
		}
		b.mu.Unlock()
	}
	if j.timer != nil {
		j.timer.Stop()
	}
	j.state, j.requests = jobDone, nil
	e.jobs.Remove(&j.node)
}
