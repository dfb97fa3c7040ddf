package supervisor

import (
	"time"

	"github.com/sluice-actors/sluice/internal/agenda"
	"github.com/sluice-actors/sluice/internal/lanes"
	"github.com/sluice-actors/sluice/internal/list"
	"github.com/sluice-actors/sluice/internal/permit"
)

// maxSpare bounds the claims that are kept for reuse, which saves each call an
// allocation.
const maxSpare = 128

// claim is the gate's record of a ticket, from Acquire until it is refused or
// withdrawn, or its permit is returned.
type claim struct {
	ticket *permit.Ticket
	track
	node list.Node[*claim] // in gate.waiting, and then in gate.slots

	// While it waits.
	entry        lanes.Entry[track, *claim]
	review       agenda.Entry[*claim]
	asked        time.Time
	failures     int  // of a retry's member
	unaffordable bool // that retry has been

	// From the grant on.
	call      permit.Stamp // by the gate's own count
	accepted  int64        // the latest call of its route that had been by then
	depth     int
	host, own passage
	probe     bool // it tests a batcher's circuit
	excused   bool // its refusal was not put down to a limit
	credited  bool // for having gone unrefused outside a pace
	trial     bool // it tests whether the host's limit is on its route
}

// passage is a call's standing with one limiter.
type passage struct {
	limiter *limiter // nil if the call's route had none of its own
	paced   bool     // the pacer gave the stamp, and is to hear how the call ends
	stamp   permit.Stamp
}

// track is the calls that the same things hold back.
type track struct {
	route *route
	stage stage
}

// Retries implements lanes.Track.
func (k track) Retries() bool { return k.stage == retry || k.stage == standby }

// stage says what a waiting call waits for. Only a transport's calls reach the
// last three.
type stage uint8

const (
	untried  stage = iota // for its turn, and for an open circuit's probe
	retry                 // the same, and for a sign that it would not fail again
	standby               // the same, and for one of the few probes that its kind gets
	released              // for its turn, but no longer for an outage to end
	overdue               // only for what the server or the user has laid down
	stages
)

func claimOf(t *permit.Ticket) *claim {
	c, _ := t.Claim.(*claim)
	return c
}

func (c *claim) waits() bool { return c != nil && c.entry.Waiting() }
func (c *claim) held() bool  { return c != nil && c.call.Serial > 0 }

// countInFlight adds to the calls that c's limiters have in flight.
func (c *claim) countInFlight(calls int) {
	if c.host.limiter.inFlight += calls; c.trial {
		c.host.limiter.trials += calls
	}
	if l := c.own.limiter; l != nil {
		l.inFlight += calls
	}
}

func (g *gate) newClaim(now time.Time, t *permit.Ticket) (c *claim) {
	if n := len(g.spare); n > 0 {
		c, g.spare = g.spare[n-1], g.spare[:n-1]
	} else {
		c = new(claim)
	}
	c.node.Value, c.entry.Value, c.review.Value = c, c, c
	c.ticket, c.route, t.Claim = t, g.route(now, t.Target), c
	c.route.once, c.route.followUp = t.Target.Once, t.Target.FollowUp
	if c.asked = now; t.Retry {
		if record := g.members.Find(c.route.member(t)); record != nil {
			c.failures = record.Failures
		}
	}
	return c
}

// discard ends a claim that neither waits nor holds a permit.
func (g *gate) discard(c *claim) {
	c.ticket.Claim = nil
	if *c = (claim{}); len(g.spare) < maxSpare {
		g.spare = append(g.spare, c)
	}
}

// enqueue makes c wait, and has it reviewed at the given time unless that is zero.
func (g *gate) enqueue(c *claim, class permit.Class, review time.Time) {
	g.lanes.Add(&c.entry, c.track, class, c.ticket.Resumed)
	g.waiting.PushBack(&c.node)
	g.reviews.Set(&c.review, review)
	c.route.count(c.stage, 1)
}

// dequeue undoes enqueue, except that it leaves c in the lanes.
func (g *gate) dequeue(c *claim) {
	g.waiting.Remove(&c.node)
	g.reviews.Remove(&c.review)
	c.route.count(c.stage, -1)
}

// withdraw ends a claim that waits.
func (g *gate) withdraw(c *claim) {
	g.lanes.Remove(&c.entry)
	g.dequeue(c)
	g.discard(c)
}
