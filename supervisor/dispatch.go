package supervisor

import (
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/permit"
)

// timerSlack is how much of a timer's lateness is made up for. Without it no
// rate above that of the timers could be kept.
const timerSlack = 10 * time.Millisecond

// round is one run of dispatch. It implements lanes.Rules.
type round struct {
	gate   *gate
	number uint64
	now    time.Time
	next   time.Time // when to go on, or zero if that takes the end of a call
}

func (g *gate) newRound(now time.Time) *round {
	g.round = round{gate: g, number: g.round.number + 1, now: now}
	return &g.round
}

// dispatch grants every permit that is due, and sets the timer for the next.
// The Holder of asker is not told, as it is the caller.
func (g *gate) dispatch(now time.Time, asker *permit.Ticket) {
	g.reviewDue(now)
	round := g.newRound(now)
	for g.lanes.Len() > 0 {
		c, ok := g.lanes.Serve(now, round)
		if !ok {
			g.setTimer(now, instant.Sooner(instant.Sooner(round.next, g.lanes.WakeAt()), instant.Sooner(g.reviews.Next(), g.sweepAt)))
			return
		}
		g.dequeue(c)
		g.begin(now, c)
		if c.ticket != asker {
			c.ticket.Holder.Granted()
		}
	}
	g.setTimer(now, time.Time{})
}

// grantAtOnce is dispatch for a call that finds no other waiting, which spares the
// healthy path the lanes.
func (g *gate) grantAtOnce(now time.Time, c *claim, class permit.Class) bool {
	round := g.newRound(now)
	if !round.Open(c.track, class.Depth) || round.TenantReadyAt(class.Tenant).After(now) || !round.Take(c, class) {
		return false
	}
	g.begin(now, c)
	return true
}

// reached reports whether a time has come, and otherwise has the gate go on then.
func (d *round) reached(at time.Time) bool {
	if at.After(d.now) {
		d.next = instant.Sooner(d.next, at)
		return false
	}
	return true
}

// Open reports whether anything but the pace holds the track back.
func (d *round) Open(k track, depth int) bool {
	g, r := d.gate, k.route
	if ok, recheck := g.hasSlot(d.now, k, depth); !ok {
		return recheck && d.reached(d.now.Add(slotRecheck))
	}
	if !d.reached(r.namedUntil) || !d.circuitAllows(k, depth) {
		return false
	}
	if r.transport && !d.reached(g.limiterOf(r).probeAt(k)) || k.stage == standby && !d.reached(g.retries.standby.ProbeAt()) {
		return false
	}
	// Retries that are refused one after another look like a limit, but may only be those
	// of broken objects. So untried work has the next turn.
	if l := g.limiterOf(r); k.Retries() && l.refusedRetry && !l.stalledSince.IsZero() && r.waiting[untried] > 0 {
		return false
	}
	if r.own != nil && !d.limiterAllows(r.own, k) {
		return false
	}
	return d.limiterAllows(g.host, k) || g.mayTry(d.now, k, 0)
}

// limiterAllows heeds l's pause. It heeds its pace too if this round has met that
// already, and every route would meet the same, which spares asking for each.
func (d *round) limiterAllows(l *limiter, k track) bool {
	if l.pausedUntil.After(d.now) {
		d.next = instant.Sooner(d.next, l.watchSharedPause(d.now))
	}
	if !d.reached(l.pauseEnd(k.stage)) {
		return false
	}
	return k.stage == overdue || l.waitedIn != d.number || !l.dueAt.After(d.now) || d.gate.slots.anyHang(d.now)
}

// TenantReadyAt implements lanes.Rules.
func (d *round) TenantReadyAt(tenant string) time.Time {
	return d.gate.host.pacer.tenantReadyAt(d.now, tenant)
}

// Take gets c past the pace of its limiters, if it can.
func (d *round) Take(c *claim, class permit.Class) bool {
	g, own := d.gate, c.route.own
	ownPaced := own != nil && d.paceAllows(own, c.route, class.Depth)
	if own != nil && !ownPaced && (!d.goesOverdue(own, c) || !d.reached(own.pacer.takeUnpaced(d.now, ""))) {
		return false
	}
	hostPaced, trial := d.paceAllows(g.host, c.route, class.Depth), false
	if !hostPaced {
		trial = g.mayTry(d.now, c.track, 0)
		if !trial && !d.goesOverdue(g.host, c) || !d.reached(g.host.pacer.takeUnpaced(d.now, class.Tenant)) {
			return false
		}
	}
	c.depth, c.trial = class.Depth, trial
	c.host = d.pass(g.host, hostPaced, class.Tenant, class.Depth)
	if own != nil {
		c.own = d.pass(own, ownPaced, "", class.Depth)
	}
	return true
}

// paceAllows reports whether l has a permit due for the route. A pacer goes easy
// while many calls are unanswered, which is no help if they hang for a reason of
// their own. Only a cap on concurrent calls has to count those.
func (d *round) paceAllows(l *limiter, r *route, depth int) bool {
	if !d.reached(l.pausedUntil) {
		return false
	}
	load := l.loadAt(depth)
	if r.latency > 0 && !r.silentSince(r.hungBy(d.now)) {
		if hung := d.gate.slots.hung(d.now, r, depth); hung > 0 && l.belief().Concurrency == 0 {
			load.InFlight = max(0, load.InFlight-hung)
		}
	}
	if l.dueAt = l.pacer.readyAt(d.now, load); !d.reached(l.dueAt) {
		l.waitedIn = d.number
		return false
	}
	return true
}

// pass takes l's permit if the call keeps to its pace. One that was waited for
// counts from when it was due.
func (d *round) pass(l *limiter, paced bool, tenant string, depth int) passage {
	if !paced {
		return passage{limiter: l}
	}
	at := d.now
	if l.waitedIn > 0 && l.waitedIn+1 >= d.number {
		at = instant.Later(instant.Later(l.dueAt, l.pausedUntil), d.now.Add(-timerSlack))
	}
	return passage{l, true, l.pacer.take(at, tenant, l.loadAt(depth))}
}

// begin enters the call of a claim that Take has let through.
func (g *gate) begin(now time.Time, c *claim) {
	g.calls++
	c.call, c.accepted = permit.Stamp{At: now, Serial: g.calls}, c.route.accepted
	g.slots.add(c)
	c.countInFlight(1)
	g.limiterOf(c.route).triedAt = now
	for l := range c.outran {
		l.overdue.Spend(now)
	}
	g.host.scope.Sent(c.route.name)
	if l := c.own.limiter; l != nil {
		l.scope.Sent(c.route.name)
	}
	if g.circuitBegins(now, c); c.route.transport {
		g.retries.begin(now, c)
	}
}

// pausedSinceGrant reports whether a pause holds back a call that has its permit.
func (g *gate) pausedSinceGrant(now time.Time, c *claim) bool {
	r := c.route
	if r.namedUntil.After(now) || r.own != nil && r.own.pauseEnd(c.stage).After(now) {
		return true
	}
	return g.host.pauseEnd(c.stage).After(now) && (!c.trial || !g.mayTry(now, c.track, 1))
}

func (g *gate) setTimer(now, at time.Time) {
	if at.Equal(g.wakeAt) {
		return
	}
	g.wakeAt = at
	switch {
	case at.IsZero():
		g.timer.Stop()
	case g.timer == nil:
		g.timer = time.AfterFunc(at.Sub(now), g.onTimer)
	default:
		g.timer.Reset(at.Sub(now))
	}
}

func (g *gate) onTimer() {
	g.mu.Lock()
	defer g.unlock()
	g.timer.Stop() // in case it was set again while this run waited for the lock
	g.wakeAt = time.Time{}
	g.dispatch(time.Now(), nil)
}
