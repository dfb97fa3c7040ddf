package supervisor

import (
	"encoding/json"
	"maps"
	"time"

	"github.com/sluice-actors/sluice/internal/limit"
	"github.com/sluice-actors/sluice/internal/permit"
)

const (
	// leaseSpan is how much of the schedule one lease covers, how far ahead it
	// may start, and how long an unused permit stays good.
	leaseSpan = 100 * time.Millisecond
	// maxAbsence is the longest that a waiting process goes without asking.
	maxAbsence = time.Second
	// memberTimeout is how long a silent process still counts for a share.
	memberTimeout = 5 * time.Second
)

// shared is the state in a Store: one schedule, and the line of processes that
// want a part of it. All its times are on the store's clock.
type shared struct {
	limit.Schedule
	Members map[string]member `json:"members"`
}

type member struct {
	Seen time.Time `json:"seen"`
	// A process in line has waited since Since for Wants permits, and is to ask
	// again at Due.
	Since time.Time `json:"since,omitzero"`
	Due   time.Time `json:"due,omitzero"`
	Wants int       `json:"wants,omitempty"`
}

// news is what a process has seen since it last told the store. Its times are
// on that process's clock.
type news struct {
	refusals    []seenRefusal
	latency     time.Duration // of the latest answer, or -1
	unused      int
	pausedUntil time.Time
}

type seenRefusal struct {
	at    time.Time
	stamp permit.Stamp
	hint  time.Duration
}

// ask is what a process wants of one lease.
type ask struct {
	member   string
	permits  int  // the most it can use now
	more     bool // it will want more after those
	first    bool // a refusal cut its last lease short, so it goes first in line
	inFlight int
	tenants  map[string]int // permits for capped tenants
}

// lease is what it gets.
type lease struct {
	slots   []permit.Stamp
	tenants map[string][]time.Time
	due     time.Time // when to ask again, if it is in line
}

// decodeShared reads the first of the states that is sound, or starts anew.
func decodeShared(cfg *QuotaConfig, states ...[]byte) *shared {
	for _, state := range states {
		s := &shared{Schedule: *limit.NewSchedule(ceilings(cfg))}
		if json.Unmarshal(state, s) == nil && s.Members != nil && s.Learner.Sound() {
			return s
		}
	}
	return &shared{Schedule: *limit.NewSchedule(ceilings(cfg)), Members: map[string]member{}}
}

// hear takes in news from a process whose clock is behind by skew.
func (s *shared) hear(n news, skew time.Duration) {
	if n.latency >= 0 {
		s.Learner.Answered(n.latency)
	}
	s.Learner.Unused(n.unused)
	for _, r := range n.refusals {
		r.stamp.At = r.stamp.At.Add(skew)
		s.Learner.Refused(r.at.Add(skew), r.stamp, r.hint)
	}
	if !n.pausedUntil.IsZero() {
		s.Learner.PausedUntil = later(s.Learner.PausedUntil, n.pausedUntil.Add(skew))
	}
}

// lease gives a process the next stretch of the schedule if that is about to
// start and its turn has come, and otherwise a place in line. Nothing is given
// far ahead, so a pause or a new rate reaches everyone quickly, and a process
// that dies takes one stretch with it.
func (s *shared) lease(now time.Time, a ask) lease {
	maps.DeleteFunc(s.Members, func(_ string, m member) bool { return now.Sub(m.Seen) > memberTimeout })
	s.ForgetIdleTenants(now)
	l := lease{tenants: map[string][]time.Time{}}
	for tenant, permits := range a.tenants {
		for at := later(now, s.TenantReadyAt(tenant)); len(l.tenants[tenant]) < permits; at = s.TenantReadyAt(tenant) {
			if len(l.tenants[tenant]) > 0 && at.Sub(now) > leaseSpan {
				break
			}
			s.TakeForTenant(at, tenant)
			l.tenants[tenant] = append(l.tenants[tenant], at)
		}
	}

	me := member{Seen: now, Since: sooner(s.Members[a.member].Since, now), Wants: a.permits}
	if a.first {
		for _, m := range s.Members {
			me.Since = sooner(me.Since, m.Since)
		}
		me.Since = me.Since.Add(-1)
	}
	start := later(now, s.ReadyAt(limit.Load{InFlight: a.inFlight}))
	if s.turnOf(me, now, start, start.Add(leaseSpan/2)).Sub(now) <= leaseSpan {
		for at := start; len(l.slots) < a.permits && at.Sub(start) < leaseSpan; {
			l.slots = append(l.slots, s.Take(at, limit.Load{InFlight: a.inFlight + len(l.slots)}))
			at = later(at, s.ReadyAt(limit.Load{InFlight: a.inFlight + len(l.slots)}))
		}
		me.Since = now
	}
	if len(l.slots) < a.permits || a.more {
		delete(s.Members, a.member)
		turn := s.turnOf(me, now, later(now, s.ReadyAt(limit.Load{})), now.Add(maxAbsence))
		me.Due = sooner(later(turn.Add(-leaseSpan/2), now.Add(leaseSpan/10)), now.Add(maxAbsence))
		l.due = me.Due
	} else {
		me = member{Seen: now}
	}
	s.Members[a.member] = me
	return l
}

// turnOf returns when the schedule, free from start, reaches me. It counts the
// processes ahead that are due back by horizon and are not overdue.
func (s *shared) turnOf(me member, now, start, horizon time.Time) time.Time {
	interval := s.Interval()
	for _, m := range s.Members {
		if m.Wants > 0 && m.Since.Before(me.Since) && !m.Due.After(horizon) && now.Sub(m.Due) < leaseSpan {
			start = start.Add(interval * time.Duration(min(m.Wants, int((leaseSpan-1)/max(1, interval))+1)))
		}
	}
	return start
}

// share returns a schedule for one member to follow alone.
func (s *shared) share() *schedule {
	return &schedule{s.Share(len(s.Members))}
}
