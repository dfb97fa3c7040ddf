package lease

import (
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
)

// leastStep is the smallest jump of the store's clock that a process can tell
// from the delay of a slow reply.
const leastStep = 500 * time.Millisecond

// Clock is one instant, read on the store's clock and on this process's. It
// converts by time elapsed, so setting the process's wall clock changes nothing.
type Clock struct{ Store, Local time.Time }

// ToStore converts a time of this process. The zero time stays zero.
func (c Clock) ToStore(local time.Time) time.Time {
	if local.IsZero() {
		return local
	}
	return c.Store.Add(local.Sub(c.Local))
}

// ToLocal converts a time of the store. The zero time stays zero.
func (c Clock) ToLocal(store time.Time) time.Time {
	if store.IsZero() {
		return store
	}
	return c.Local.Add(store.Sub(c.Store))
}

// FollowClock moves the state's times along if the store's clock has stepped, as
// it may in a failover. Left alone, a step back would stall every process, and a
// step forward would cut a pause short. previous is the clock of the member's
// last write, or zero.
func (s *State) FollowClock(member string, previous, now Clock) {
	last := s.lastWrite()
	if last.IsZero() {
		return
	}
	var step time.Duration
	if me, ok := s.Members[member]; ok && !previous.Store.IsZero() {
		// Whoever has already followed the step has moved me.Seen by as much.
		expected := now.ToStore(previous.Local)
		if expected.Sub(previous.Store).Abs() > leastStep && expected.Sub(me.Seen).Abs() > leastStep {
			step = expected.Sub(me.Seen)
		}
	}
	// No write lies in the future. That also shows a step back to a new process.
	if step = min(step, now.Store.Sub(last)); step != 0 {
		s.shift(step)
	}
}

func (s *State) shift(d time.Duration) {
	s.Shift(d)
	for id, m := range s.Members {
		m.Seen, m.Since, m.Due, m.AloneUntil = instant.Shifted(m.Seen, d), instant.Shifted(m.Since, d), instant.Shifted(m.Due, d), instant.Shifted(m.AloneUntil, d)
		s.Members[id] = m
	}
	s.knownPause = instant.Shifted(s.knownPause, d)
	s.Scope.shift(d)
}
