package ledger

import (
	"slices"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/permit"
)

// Plan is what a job needs of its executor.
type Plan[T any] struct {
	State State
	// Until is the end of the rest of a job that is Resting.
	Until time.Time
	// KeepTicket says that the ticket which the executor has still speaks for the
	// job. Of the fields below only Classes is then set, to those that are new.
	KeepTicket bool

	// The rest is set for a job that is Waiting or Resting.

	// Oldest is its oldest request.
	Oldest T
	// Classes has the class of each of its requests, once.
	Classes []permit.Class
	// These are as in permit.Ticket.
	Request         uint64
	Since, Deadline time.Time
	Retry, Resumed  bool
}

// claim is what the ticket of a waiting job stands for.
type claim struct {
	classes []permit.Class            // nil while the job has no ticket that will do
	index   map[permit.Class]struct{} // of classes, once there are many
	told    int                       // how many of them the executor knows
	depth   int                       // the greatest among them
	retry   bool
}

// add reports whether class is new.
func (c *claim) add(class permit.Class) bool {
	const few = 8 // for which a search is quicker than a map
	if _, known := c.index[class]; known || slices.Contains(c.classes[:min(len(c.classes), few)], class) {
		return false
	}
	if len(c.classes) == few {
		c.index = map[permit.Class]struct{}{}
	}
	if c.index != nil {
		c.index[class] = struct{}{}
	}
	c.classes, c.depth = append(c.classes, class), max(c.depth, class.Depth)
	return true
}

// Plan returns what j needs now, and ends a rest that is over. hasTicket says
// whether its executor has one for it.
func (l *Ledger[T]) Plan(j *Job[T], hasTicket bool, now time.Time) (p Plan[T], effects *Effects[T]) {
	e := l.lock()
	defer l.unlock(&effects)
	if j.state == Resting && !now.Before(j.until) {
		l.ready(j, e)
	}
	p = Plan[T]{State: j.state, Until: j.until}
	switch {
	case j.state == Waiting && hasTicket && j.claim.classes != nil:
		p.KeepTicket = true
	case j.state == Waiting, j.state == Resting:
		j.describe(&p)
	default:
		return p, effects
	}
	p.Classes, j.claim.told = j.claim.classes[j.claim.told:], len(j.claim.classes)
	return p, effects
}

// describe fills in what a new ticket for j would say.
func (j *Job[T]) describe(p *Plan[T]) {
	j.compact()
	j.claim = claim{}
	oldest := j.requests[0]
	p.Oldest, p.Request, p.Since, p.Retry = oldest.Caller, oldest.id, oldest.since(), true
	for i, r := range j.requests {
		if p.Retry && !r.failed() {
			p.Retry, p.Request = false, r.id
		}
		if !r.answered {
			p.Deadline = instant.Sooner(p.Deadline, r.Deadline)
		}
		if i == 0 || r.Class != oldest.Class {
			j.claim.add(r.Class)
		}
	}
	if s := j.bucket.resource; s != nil && s.nested > 0 {
		j.claim.add(s.deepest)
	}
	j.claim.retry, p.Resumed = p.Retry, j.resumed && !p.Retry
}

// takeIn adds a newcomer to a job that has left its window.
func (j *Job[T]) takeIn(r *Request[T], e *Effects[T]) {
	j.add(r)
	if j.state == Waiting && j.claim.retry { // it is no longer a retry, and needs a new ticket
		j.claim = claim{}
		e.wake(j.bucket, j)
	}
	j.alsoClaim(r.Class, e)
}

// alsoClaim has the ticket of a waiting job take a place in the lane of class.
func (j *Job[T]) alsoClaim(class permit.Class, e *Effects[T]) {
	if j.state == Waiting && j.claim.classes != nil && j.claim.add(class) {
		e.wake(j.bucket, j)
	}
}

// Urgent returns the oldest request of a job that is in no call, and the earliest
// deadline among its callers. That is zero if there is none, or no such job.
func (l *Ledger[T]) Urgent(j *Job[T]) (oldest T, deadline time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if j.state == Calling || j.state == Done {
		return oldest, deadline
	}
	j.compact()
	return j.requests[0].Caller, j.deadline()
}
