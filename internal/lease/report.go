package lease

import (
	"maps"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/permit"
)

// Report is what has happened in a process since its last write. Its times are
// on that process's clock.
type Report struct {
	Member string
	// Forget says that the refusals reported earlier were about another limit.
	Forget bool
	// Calls are those on leased permits, in the order in which they ended.
	Calls []Call
	// Unused are leased permits that no call took.
	Unused []permit.Stamp
	// Unpaced has the tenant of each call that went without a leased permit.
	Unpaced []string
	// PausedUntil is the latest time that the server has named.
	PausedUntil time.Time
	// Refused has the routes of the refusals among Calls, each with the end of the
	// wait that the server named for it, or zero.
	Refused map[string]time.Time
	// Routes has what the process has concluded of routes: the name of the limit
	// that each is under, or "" for the quota's.
	Routes map[string]string
}

// Call is one call that has ended.
type Call struct {
	Stamp   permit.Stamp
	Ended   time.Time
	Outcome permit.Outcome
}

// Refused reports whether a limit may have refused the call.
func (c Call) Refused() bool {
	return c.Outcome.Result == permit.Throttled || c.Outcome.Signals.MaybeLimit || c.Outcome.After > 0
}

// Apply learns from a report, as the schedule of a single process would have.
func (s *State) Apply(r Report, now Clock) {
	if !s.Extended {
		s.Extended = true
		s.notePauseByRelease()
	}
	if r.Forget {
		s.forget()
	}
	s.assignRoutes(now.Store, r.Routes)
	// The process had yet to learn that those refusals are not about this limit.
	misplaced := s.allHaveOwnLimits(r.Refused)
	s.noteRefusals(r.Member, r.Refused, now)
	if !misplaced {
		s.NamedUntil = instant.Later(s.NamedUntil, now.ToStore(r.PausedUntil))
	}

	// A process that went idle reports its last calls when it next has work. By
	// then the others may have moved on.
	stale := s.lastWrite().Add(-memberTimeout)
	for _, call := range r.Calls {
		if ended := now.ToStore(call.Ended); ended.After(stale) {
			call.Stamp.At = now.ToStore(call.Stamp.At)
			if misplaced && call.Refused() {
				call.Outcome = permit.Outcome{Result: permit.Void}
			}
			s.Record(ended, call.Stamp, call.Outcome)
		}
	}
	for _, stamp := range r.Unused {
		if stamp.At = now.ToStore(stamp.At); stamp.At.After(stale) {
			s.Record(now.Store, stamp, permit.Outcome{Result: permit.Void})
		}
	}
	for _, tenant := range r.Unpaced {
		if next := s.TakeUnpaced(now.Store, tenant); !next.IsZero() {
			s.TakeUnpaced(next, tenant) // the call has been made, so the ceiling goes into debt
		}
	}
	s.Learner.PausedUntil = instant.Later(s.Learner.PausedUntil, s.NamedUntil)
}

// KeepFrom takes over from an earlier report that may not have been applied the
// parts that do no harm if they are applied twice.
func (r *Report) KeepFrom(earlier Report) {
	if !r.Forget {
		r.Forget, r.PausedUntil = earlier.Forget, instant.Later(r.PausedUntil, earlier.PausedUntil)
	}
	if earlier.Routes != nil {
		routes := maps.Clone(earlier.Routes)
		maps.Copy(routes, r.Routes)
		r.Routes = routes
	}
}
