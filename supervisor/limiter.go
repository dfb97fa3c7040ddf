package supervisor

import (
	"time"

	"github.com/sluice-actors/sluice/internal/blame"
	"github.com/sluice-actors/sluice/internal/budget"
	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/limit"
	"github.com/sluice-actors/sluice/internal/permit"
)

const (
	// A limit that has refused every call for shutAfter has no pace to protect, nor
	// has one that has refused none for calmAfter.
	shutAfter, calmAfter = 2 * time.Second, time.Minute

	// While a limit refuses every call, calls are spaced by half the time that it has
	// done so, whatever shorter wait it names: untried ones by up to longestProbeGap,
	// and retries by up to longestRetryGap.
	longestProbeGap, longestRetryGap = 10 * time.Second, 30 * time.Second
	// probePatience is how long other calls wait for the answer to such a call.
	probePatience = 2 * time.Second
)

// limiter is the gate's side of one limit: the host's, which every call passes,
// or one that only some routes pass as well.
type limiter struct {
	gate    *gate
	name    string // the same in every process; "" for the host's
	pacer   pacer
	scope   blame.Scope
	objects blame.Objects

	routes, waiting int // not counted for the host's
	inFlight        int
	dueAt           time.Time // what the pacer said last
	waitedIn        uint64    // the latest round in which that was in the future

	pausedUntil time.Time     // for any reason
	namedUntil  time.Time     // because the server said so
	timePaused  time.Duration // up to pausedUntil

	accepted     int64 // the latest call that answers to it and was accepted
	acceptedAt   time.Time
	overloadedAt time.Time // when the pacer last took a 503 for a refusal

	// Since it last accepted a call.
	stalledSince, refusedAt time.Time
	triedAt                 time.Time // when the latest call that answers to it began
	refusedRetry            bool      // the latest refusal was of a retry
	cause                   error

	// The latest refusal, even if calls were accepted since.
	refusedMember  blame.Member
	refusedRequest uint64

	// Calls outside the pace.
	trials  int // under way
	overdue budget.Budget
}

func (g *gate) newLimiter(name string) *limiter {
	l := &limiter{gate: g, name: name, overdue: budget.New(overdueCredit, mostOverdueCredit, overdueCredit*time.Second)}
	l.pacer = g.newPacer(l)
	return l
}

func (g *gate) newPacer(l *limiter) pacer {
	cfg := &g.cfg
	if l.name != "" {
		cfg = new(QuotaConfig) // the host's pacer keeps the ceilings
	}
	if g.cfg.Store != nil {
		return newSharedPacer(l, g.cfg.Store, storeKey(g.cfg.Name, l.name), ceilings(cfg))
	}
	return newSchedule(cfg)
}

// limiterOf returns the narrowest limiter that a route passes.
func (g *gate) limiterOf(r *route) *limiter {
	if r.own != nil {
		return r.own
	}
	return g.host
}

func (l *limiter) load() limit.Load {
	if l == l.gate.host {
		return limit.Load{InFlight: l.inFlight, Waiting: l.gate.lanes.Len()}
	}
	return limit.Load{InFlight: l.inFlight, Waiting: l.waiting}
}

// loadAt returns the load as a call at that depth meets it. The calls that wait for
// a nested one do not count against it.
func (l *limiter) loadAt(depth int) limit.Load {
	load := l.load()
	if load.Waiting = max(1, load.Waiting); depth > 0 {
		load.InFlight = min(load.InFlight, l.gate.slots.at(depth).calls)
	}
	return load
}

func (l *limiter) belief() limit.Belief {
	belief, _ := l.pacer.status()
	return belief
}

// pause holds l's calls until then.
func (l *limiter) pause(now, until time.Time) {
	from := instant.Later(now, l.pausedUntil)
	if !until.After(from) {
		return
	}
	kind := permit.Paused
	if l.pausedUntil.After(now) {
		kind = permit.PauseExtended
	}
	l.timePaused += until.Sub(from)
	l.pausedUntil = until
	l.gate.emit(permit.Event{Kind: kind, Until: until})
}

// pauseEnd returns until when l holds the calls at a stage.
func (l *limiter) pauseEnd(s stage) time.Time {
	if s == overdue {
		return l.namedUntil
	}
	return l.pausedUntil
}

// stall notes a refusal, and starts the clock of ThrottleTimeout unless it runs.
func (l *limiter) stall(now time.Time) {
	if l.stalled(now).IsZero() {
		l.stalledSince = now
		l.gate.sweepBy(now.Add(l.gate.cfg.ThrottleTimeout))
	}
	l.refusedAt = now
}

// stalled returns since when l has refused every call, or zero. A refusal that
// nothing has followed up for long says nothing of the present, and a short run says so
// sooner: a slow pace alone may have kept other calls from getting through.
func (l *limiter) stalled(now time.Time) time.Time {
	lasts, from := 2*longestRetryGap, instant.Later(l.refusedAt, l.namedUntil)
	if l.refusedFor(longestRetryGap) {
		lasts, from = max(lasts, l.gate.cfg.ThrottleTimeout), instant.Later(from, l.pausedUntil)
	}
	if l.stalledSince.IsZero() || now.Sub(from) > lasts {
		return time.Time{}
	}
	return l.stalledSince
}

// unstall notes that l lets calls through.
func (l *limiter) unstall(now time.Time) {
	if l.stalledSince.IsZero() && l.cause == nil {
		return
	}
	if !l.stalledSince.IsZero() {
		lasted := now.Sub(l.stalledSince)
		if lasted >= l.gate.cfg.ThrottleTimeout {
			l.gate.sweepBy(now) // the calls that the stall made overdue are so no longer
		}
		if lasted >= 2*shutAfter && !l.overdue.Has(now) {
			l.overdue.Earn(overdueCredit) // calls that needed none have used it up
		}
	}
	if l.stalledSince = (time.Time{}); !l.pausedUntil.After(now) {
		l.cause = nil
	}
}

// afterGap returns when a call may next test whether l still refuses them all.
func (l *limiter) afterGap(longest time.Duration) time.Time {
	if l.stalledSince.IsZero() {
		return time.Time{}
	}
	return l.refusedAt.Add(min(l.refusedAt.Sub(l.stalledSince)/2, longest))
}

// refusedFor reports whether l has gone on refusing every call for that long.
func (l *limiter) refusedFor(d time.Duration) bool {
	return !l.stalledSince.IsZero() && l.refusedAt.Sub(l.stalledSince) >= d
}

// shut reports whether a pause has not helped.
func (l *limiter) shut() bool { return l.refusedFor(shutAfter / 2) }

// probeAt returns when a transport's call of the track may go, as far as a stall
// is concerned. Once l is shut they go one at a time, however many wait.
func (l *limiter) probeAt(k track) (at time.Time) {
	if k.stage == overdue || l.stalledSince.IsZero() {
		return at
	}
	if l.shut() && l.triedAt.After(l.refusedAt) {
		at = l.triedAt.Add(probePatience)
	}
	if k.Retries() {
		at = instant.Later(at, l.afterGap(longestRetryGap))
	}
	// It may be only the route of the last refusal that is refused, so others go first.
	if k.route.name == l.refusedMember.Route && l.refusedRetry && l.load().Waiting > k.route.queued() {
		at = instant.Later(instant.Later(at, l.pausedUntil), l.dueAt).Add(retryLag)
	}
	return at
}

// forget undoes what l has learned from refusals that had another cause.
func (l *limiter) forget(now time.Time) {
	l.pacer.forget(now)
	l.liftPause(now)
}

// liftPause ends l's pause. Waits that the server named stay, for the routes that l
// still answers for.
func (l *limiter) liftPause(now time.Time) {
	l.namedUntil = time.Time{}
	for _, r := range l.gate.routes {
		if !r.transport || l.scope.Refusals(r.name) > 0 {
			l.namedUntil = instant.Later(l.namedUntil, r.namedUntil)
		}
	}
	if end := instant.Later(now, l.namedUntil); l.pausedUntil.After(end) {
		l.timePaused -= l.pausedUntil.Sub(end)
		l.pausedUntil = end
	}
	if !l.namedUntil.After(now) {
		l.unstall(now)
	}
}
