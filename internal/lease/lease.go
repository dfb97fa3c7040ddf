package lease

import (
	"maps"
	"net/url"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/limit"
	"github.com/sluice-actors/sluice/internal/permit"
)

const (
	// Span is how much of the schedule one lease covers, how far ahead it may
	// start, and how long an unused permit stays good.
	Span = 100 * time.Millisecond
	// A process in line asks again after leastAbsence at the soonest, which bounds
	// the load on the store, and after mostAbsence at the latest, which keeps it
	// a member and lets it see a change of pace.
	leastAbsence, mostAbsence = Span / 10, time.Second
)

// Request is what a process wants of one lease.
type Request struct {
	Member string
	// Load is that of the process alone. The permits that it holds count as in flight.
	Load limit.Load
	// Permits is the most that it can use now, and More says that it will want
	// more after those.
	Permits int
	More    bool
	// Ahead is how many of the Permits are for calls that cannot start until others
	// have ended.
	Ahead int
	// First puts it at the head of the line, as a refusal cut its last lease short.
	First bool
	// Tenants has the permits that it wants under the ceilings of tenants.
	Tenants map[string]int
	// AloneFor is how long it has been calling without leases, if it still is.
	AloneFor time.Duration
	// Trip is how long its last round trip to the store took.
	Trip time.Duration
}

// Lease is what a process gets. Its times are on the store's clock.
type Lease struct {
	Permits []permit.Stamp
	Tenants map[string][]time.Time
	// Due is when to ask again. It is zero unless the process is in line.
	Due time.Time
	// Under a cap on concurrent calls, Cap is this process's part of it, which may
	// be 0, and CapDue is when to renew that. Without one CapDue is zero.
	Cap    int
	CapDue time.Time
	// Exact asks for the end of each call to be reported at once, so that the
	// state knows how many are in flight.
	Exact bool
}

// Grant gives a process the next stretch of the schedule if that is about to
// start and its turn has come, and otherwise a place in line. Nothing is given
// far ahead, so a pause or a new rate reaches everyone quickly, and a process
// that dies takes one stretch with it.
func (s *State) Grant(now time.Time, r Request) Lease {
	me := Member{Seen: now, Since: s.placeInLine(now, r), Wants: r.Permits}
	me.InFlight, me.Waiting = r.Load.InFlight, r.Load.Waiting
	delete(s.Members, r.Member) // from here on, Members has the others
	if r.AloneFor > 0 {
		me.AloneUntil = s.markAlone(now, r.AloneFor)
	}
	maps.DeleteFunc(s.Members, func(_ string, m Member) bool {
		return now.Sub(m.Seen) > memberTimeout && !m.AloneUntil.After(now)
	})

	l, others, span := Lease{Tenants: s.grantTenants(now, r.Tenants)}, s.load(now), Span
	if s.needsExactCount(r, others) {
		l.Exact, span = true, shortSpan
	}
	if l.Exact || s.Belief().Kind == limit.Announced {
		// What a response announces is counted from its permit's serial, so calls
		// must go in the order of their permits.
		me.Wants, r.More = r.Permits-r.Ahead, r.More && r.Permits > r.Ahead
	}
	if most := s.Cap(now); most > 0 {
		l.Cap, l.CapDue = s.partOfCap(now, most, r.Member, me)
		l.Exact, me.Cap, r.More = true, l.Cap, false // the ends of calls set the pace, not the line
		me.Wants = max(0, min(me.Wants, l.Cap-me.InFlight))
	}

	l.Permits = s.takeTurn(now, &me, others, span, r.More)
	l.Due = me.Due
	s.Members[r.Member] = me
	return l
}

// takeTurn takes the permits of one span for me if its turn is that near. It leaves
// me in line if it wants more.
func (s *State) takeTurn(now time.Time, me *Member, others limit.Load, span time.Duration, more bool) (permits []permit.Stamp) {
	load := func() limit.Load {
		return limit.Load{InFlight: others.InFlight + me.InFlight, Waiting: others.Waiting + max(1, me.Waiting)}
	}
	start := instant.Later(now, s.ReadyAt(load()))
	if s.turnOf(*me, now, start, start.Add(span/2), span).Sub(now) <= span {
		for at := start; len(permits) < me.Wants && at.Sub(start) < span; at = instant.Later(at, s.ReadyAt(load())) {
			permits = append(permits, s.Take(at, load()))
			s.Ceiling = s.Ceiling.Add(s.setAside(now, s.cfg.Rate))
			me.Since, me.InFlight, me.Waiting = now, me.InFlight+1, max(0, me.Waiting-1)
		}
	}
	if len(permits) < me.Wants || more {
		turn := s.turnOf(*me, now, instant.Later(now, s.ReadyAt(load())), now.Add(mostAbsence), span)
		me.Due = instant.Sooner(instant.Later(turn.Add(-span/2), now.Add(leastAbsence)), now.Add(mostAbsence))
	} else {
		me.Since, me.Wants = time.Time{}, 0
	}
	return permits
}

// load sums the load of the active members.
func (s *State) load(now time.Time) (sum limit.Load) {
	for _, m := range s.Members {
		if m.active(now) {
			sum.InFlight += m.InFlight
			sum.Waiting += m.Waiting
		}
	}
	return sum
}

// placeInLine returns since when the process counts as waiting.
func (s *State) placeInLine(now time.Time, r Request) time.Time {
	since := now
	if me := s.Members[r.Member]; now.Sub(me.Seen) <= memberTimeout {
		since = instant.Sooner(me.Since, now)
	}
	if !r.First {
		return since
	}
	for _, m := range s.Members {
		since = instant.Sooner(since, m.Since)
	}
	return since.Add(-time.Nanosecond)
}

// grantTenants gives each tenant its next permit, and any more within a Span.
func (s *State) grantTenants(now time.Time, wanted map[string]int) map[string][]time.Time {
	s.ForgetIdleTenants(now)
	granted := map[string][]time.Time{}
	for tenant, permits := range wanted {
		for len(granted[tenant]) < permits {
			at := instant.Later(now, s.TenantReadyAt(tenant))
			if len(granted[tenant]) > 0 && at.Sub(now) > Span {
				break
			}
			s.TakeForTenant(at, tenant)
			key := url.QueryEscape(tenant)
			s.Tenants[key] = s.Tenants[key].Add(s.setAside(now, s.cfg.RateOf(tenant)))
			granted[tenant] = append(granted[tenant], at)
		}
	}
	return granted
}

// turnOf returns when the schedule, free from start, reaches me. It counts the
// processes ahead that are due back by horizon and are not overdue.
func (s *State) turnOf(me Member, now, start, horizon time.Time, span time.Duration) time.Time {
	interval := s.Interval()
	inOneSpan := int((span-1)/max(1, interval)) + 1
	for _, m := range s.Members {
		if m.Wants > 0 && m.Since.Before(me.Since) && !m.Due.After(horizon) && now.Sub(m.Due) < Span {
			start = start.Add(interval * time.Duration(min(m.Wants, inOneSpan)))
		}
	}
	return start
}

// active reports whether m has written as lately as it would with calls waiting.
func (m Member) active(now time.Time) bool { return now.Sub(m.Seen) <= mostAbsence+Span }
