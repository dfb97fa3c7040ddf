package lease

import (
	"time"

	"github.com/sluice-actors/sluice/internal/limit"
)

// rejoinTime is how long the others set aside the share of a process that has
// lost the store. It is twice what finding a new primary should take. A process
// that died meanwhile costs its share for that long.
const rejoinTime = 10 * time.Second

// Alone returns the schedule that one member follows while it cannot reach the
// store: an equal share of s, on the process's clock. It uses s up.
func (s *State) Alone(c Clock) *limit.Schedule {
	s.Shift(c.Local.Sub(c.Store))
	share := s.Share(len(s.Members))
	share.Ceiling, share.Tenants = s.Ceiling, s.Tenants // what has been spent stays spent
	return share
}

// markAlone is for a process that has been without the store for a while. The
// members that have not written in that time have probably lost it too, and go
// on at their shares until they find it again. It returns the end of such a mark.
func (s *State) markAlone(now time.Time, aloneFor time.Duration) (until time.Time) {
	until = now.Add(rejoinTime)
	for id, m := range s.Members {
		if m.AloneUntil.IsZero() && now.Sub(m.Seen) > aloneFor {
			m.AloneUntil = until
			s.Members[id] = m
		}
	}
	return until
}

// setAside returns how much of a ceiling the members that are alone spend for
// each permit that is leased. Members must not have the process that asks.
func (s *State) setAside(now time.Time, ceiling float64) time.Duration {
	alone := 0
	for _, m := range s.Members {
		if m.AloneUntil.After(now) {
			alone++
		}
	}
	if alone == 0 || ceiling == 0 {
		return 0
	}
	leasing := 1 + len(s.Members) - alone
	return time.Duration(min(float64(alone)/float64(leasing)/ceiling, rejoinTime.Seconds()) * float64(time.Second))
}
