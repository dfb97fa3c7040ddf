package supervisor

import (
	"cmp"
	"errors"
	"math"
	"time"

	"github.com/sluice-actors/sluice/internal/blame"
	"github.com/sluice-actors/sluice/internal/breaker"
	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

const (
	// blipWait is how long into an outage a transport's requests wait for its end.
	// After that each is sent once, as a bare client would send it.
	blipWait = 10 * time.Second
	// backlogWait is the same for requests that were waiting before it began. A bare
	// client would have got those through, so they outwait all but a long outage.
	backlogWait = 2 * time.Minute
	// A call that is to make its deadline goes leadLatencies of its route's latency
	// before it, and at least leastLead.
	leastLead     = time.Second
	leadLatencies = 4
	// While a route's first calls are slow to end, nothing says how long one takes, so a
	// request waits for only one part in unknownShare of its time.
	unknownShare = 8
	// A retry that trouble still holds back then is shed shedLatencies before it, or half
	// of leastLead, by when the first tries that went have shown whether it is over.
	shedLatencies = 2
	// retryLag is how long a retry lets first tries with its deadline go ahead.
	retryLag = 100 * time.Millisecond
	// standbyRecheck is how soon to look whether a retry has become affordable. Later
	// looks spread out.
	standbyRecheck = time.Second
	// Members on standby have their turns in the first of turnsWithin parts of that time.
	turnsWithin = 4
	// queueSlack is the wait below which a request counts as sent at once.
	queueSlack = time.Millisecond
	// shortPause is the longest named wait after which first tries go outside the
	// pace, if nothing has got through for ThrottleTimeout. A longer one is more
	// likely to end with a fresh allowance, unless the one before it did not.
	shortPause = 30 * time.Second
)

// sweepBy has every waiting call reviewed by that time, as what they wait for has
// changed.
func (g *gate) sweepBy(at time.Time) { g.sweepAt = instant.Sooner(g.sweepAt, at) }

func (g *gate) reviewDue(now time.Time) {
	if !g.sweepAt.IsZero() && !now.Before(g.sweepAt) {
		g.sweepAt = time.Time{}
		for c := range g.waiting.All() {
			g.review(now, c)
		}
		g.promoteBestRetries(now)
	}
	for c, ok := g.reviews.Pop(now); ok; c, ok = g.reviews.Pop(now) {
		g.review(now, c)
	}
}

// review carries out what judge says of a call that waits.
func (g *gate) review(now time.Time, c *claim) {
	stage, next, err := g.judge(now, c)
	if err != nil {
		holder := c.ticket.Holder
		g.withdraw(c)
		holder.Refused(err)
		return
	}
	if stage != c.stage {
		c.route.count(c.stage, -1)
		c.route.count(stage, 1)
		c.stage = stage
		g.lanes.Move(&c.entry, c.track, false)
	}
	g.reviews.Set(&c.review, next)
}

// horizon collects the times on which a judgement depends.
type horizon struct{ now, next time.Time }

// passed reports whether a time, which is zero for never, has come. If it is still
// to come, it may be the next at which to judge again.
func (h *horizon) passed(at time.Time) bool {
	if at.After(h.now) {
		h.next = instant.Sooner(h.next, at)
		return false
	}
	return !at.IsZero()
}

// lastCall reports whether c has to go now if it is to make its deadline. Unless its
// route is too slow for that, it may wait for half of its time, by when more is known.
func (h *horizon) lastCall(c *claim) bool {
	r, deadline := c.route, c.ticket.Deadline
	if deadline.IsZero() {
		return false
	}
	allowed := deadline.Sub(c.asked)
	if h.passed(c.asked.Add(allowed/unknownShare)) && r.latency == 0 && r.inFlight > 0 && h.passed(r.busySince.Add(leastHang)) {
		return true
	}
	return h.passed(deadline.Add(-r.latency*3/2)) || h.passed(c.asked.Add(allowed/2)) && h.passed(deadline.Add(-r.lead()))
}

// lead returns how long before its deadline a call on the route has to go.
func (r *route) lead() time.Duration { return max(leastLead, leadLatencies*r.latency) }

// judge returns what a call is to wait for and when to judge it again, or why it
// should not wait any longer.
func (g *gate) judge(now time.Time, c *claim) (s stage, next time.Time, err error) {
	h := horizon{now: now}
	if g.host.namedUntil.After(now) {
		g.doubtIfTooLong(now, c)
	}
	switch {
	case !c.route.transport:
		s, err = g.judgeBatcher(&h, c)
	case g.namedUntil(now, c.route).Sub(now) > g.cfg.ThrottleTimeout:
		err = g.giveUp(now, c.route)
	case c.ticket.Retry:
		s, err = g.judgeRetry(&h, c)
	case c.ticket.Target.FollowUp && g.down(now, c.route):
		if h.passed(c.asked.Add(backlogWait)) {
			err = g.giveUp(now, c.route)
		}
	default:
		s = g.judgeFirstTry(&h, c)
	}
	return s, h.next, err
}

// judgeBatcher fails a batcher's call fast in an outage, and when it has waited
// for ThrottleTimeout with nothing getting through.
func (g *gate) judgeBatcher(h *horizon, c *claim) (stage, error) {
	if c.route.breaker.Confirmed(h.now, c.ticket.Retry) {
		return 0, refuse(messages.ErrCircuitOpen, c.route.fault)
	}
	if since := g.host.stalled(h.now); !since.IsZero() && h.passed(instant.Later(since, c.ticket.Since).Add(g.cfg.ThrottleTimeout)) {
		return 0, g.giveUp(h.now, c.route)
	}
	if c.ticket.Retry {
		return retry, nil
	}
	return untried, nil
}

// judgeFirstTry sees to it that a transport's request is sent once.
func (g *gate) judgeFirstTry(h *horizon, c *claim) stage {
	r, t := c.route, c.ticket
	promising := g.namedUntil(h.now, r).Sub(h.now) > shortPause && !g.limiterOf(r).refusedFor(shortPause)
	if since := g.stalled(h.now, r); !since.IsZero() && !promising && h.passed(since.Add(g.cfg.ThrottleTimeout)) {
		return overdue
	}
	if g.starved(h, c) || h.lastCall(c) {
		return overdue
	}
	if !g.down(h.now, r) {
		return untried
	}
	if !t.Deadline.IsZero() && h.passed(t.Since.Add(t.Deadline.Sub(t.Since)/2)) || h.passed(g.outageWaitEnd(h.now, r, t, r.outage.Since(h.now))) {
		return released
	}
	return untried
}

// judgeRetry sheds a transport's retry, so that its caller gets the response that
// it has had, once waiting on is of no use.
func (g *gate) judgeRetry(h *horizon, c *claim) (stage, error) {
	r := c.route
	stalled := g.stalled(h.now, r)
	if !stalled.IsZero() && h.passed(stalled.Add(g.cfg.ThrottleTimeout)) || h.passed(g.retryWaitEnd(h.now, r, c.ticket)) || g.starved(h, c) {
		return 0, g.giveUp(h.now, r)
	}
	if record := g.members.Find(r.member(c.ticket)); g.unaffordable(r, record) {
		return g.judgeUnaffordable(h, c, record)
	}
	if !h.lastCall(c) {
		return retry, nil
	}
	failing := !stalled.IsZero() || !r.outage.Since(h.now).IsZero()
	if (!failing || h.now.Sub(r.acceptedAt) <= leastLead) && !g.namedUntil(h.now, r).After(h.now) {
		// First tries that are about to be overdue too have the first claim on the credit.
		if r.waiting[untried] > 0 && !h.passed(c.ticket.Deadline.Add(retryLag-r.lead())) {
			return retry, nil
		}
		return overdue, nil
	}
	// The trouble may yet end while there is time for a call.
	if h.passed(c.ticket.Deadline.Add(-max(leastLead/2, shedLatencies*r.latency))) {
		return 0, g.giveUp(h.now, r)
	}
	h.passed(h.now.Add(max(overdueRecheck, r.latency/leadLatencies)))
	return retry, nil
}

// starved reports whether c has waited twice ThrottleTimeout under a limit that has
// accepted nothing since its last refusal. Faults between refusals, or a pace that has
// sunk too low to try, keep that from counting as a stall.
func (g *gate) starved(h *horizon, c *claim) bool {
	l := g.limiterOf(c.route)
	return l.refusedAt.After(l.acceptedAt) && h.passed(instant.Later(c.asked, l.acceptedAt).Add(2*g.cfg.ThrottleTimeout))
}

// judgeUnaffordable sheds the retry of a fault, and has that of a refusal stand by for
// as long as a probe could help it. Probes may all fall on broken objects, so each
// member also has one turn of its own, at a time when the others do not.
func (g *gate) judgeUnaffordable(h *horizon, c *claim, record *blame.Record) (stage, error) {
	timeout := g.cfg.ThrottleTimeout
	end := instant.Later(c.asked, g.retries.standby.HopeAt()).Add(timeout)
	turn := c.asked.Add(time.Duration(spread(c.ticket.Request) * float64(timeout/turnsWithin)))
	hasTurn := !record.StoodBy && g.retries.account.HasRoom()
	switch c.unaffordable = true; {
	case !record.Throttled || h.lastCall(c) || h.passed(record.Since.Add(timeout)) && g.hopeless(h.now, c.route, record):
		return 0, g.giveUp(h.now, c.route)
	case hasTurn && h.passed(turn):
		return retry, nil
	case h.passed(end) || !hasTurn && g.retries.standby.ProbeAt().After(end):
		return 0, g.giveUp(h.now, c.route)
	}
	h.passed(h.now.Add(max(standbyRecheck, h.now.Sub(c.asked)/2)))
	return standby, nil
}

// spread returns a fraction such that those of any run of numbers lie evenly.
func spread(n uint64) float64 {
	_, fraction := math.Modf(float64(n%(1<<32)) * math.Phi)
	return fraction
}

// retryWaitEnd returns when an outage sheds the retry of t, or zero. The faults of
// one request alone are no outage.
func (g *gate) retryWaitEnd(now time.Time, r *route, t *permit.Ticket) time.Time {
	var since time.Time
	if r.outage.Shared(now) {
		since = r.outage.Since(now)
	}
	if g.outage.Shared(now) && g.inOutage(now, r) {
		since = instant.Sooner(since, g.outage.Since(now))
	}
	if since.IsZero() {
		return since
	}
	return g.outageWaitEnd(now, r, t, since)
}

// outageWaitEnd returns how long t waits for an outage that was first seen at since.
func (g *gate) outageWaitEnd(now time.Time, r *route, t *permit.Ticket, since time.Time) time.Time {
	waitedFor := func(o *breaker.Outage) bool { return !o.Since(now).IsZero() && o.Began().Sub(t.Since) > queueSlack }
	if r.accepted > 0 && waitedFor(&r.outage) || g.accepted > 0 && waitedFor(&g.outage) && g.outage.Shared(now) {
		return since.Add(backlogWait)
	}
	if waitedFor(&r.outage) && g.backAt.After(since) { // a route that never worked may be back too
		return instant.Sooner(g.backAt.Add(blipWait), since.Add(backlogWait))
	}
	return since.Add(blipWait)
}

// stalled returns since when a limiter of the route has refused every call, or zero.
func (g *gate) stalled(now time.Time, r *route) time.Time {
	if r.own == nil {
		return g.host.stalled(now)
	}
	return instant.Sooner(r.own.stalled(now), g.host.stalled(now))
}

// giveUp returns the error of a call that has waited long enough. The executor
// puts in the request's own last error, if it has one.
func (g *gate) giveUp(now time.Time, r *route) error {
	cause := cmp.Or(g.causeOfPause(r), messages.ErrOverloaded)
	if wait := g.namedUntil(now, r).Sub(now); r.transport && wait > 0 {
		cause = refuse(errors.New(namedWait(wait)), cause)
	}
	return &messages.RetryError{Err: cause}
}
