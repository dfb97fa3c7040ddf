package budget

import (
	"time"

	"github.com/sluice-actors/sluice/internal/blame"
)

const (
	// crowdAfter this many of the latest stubborn retries have got through, they are a
	// crowd. Stray refusals, which rarely strike twice, do not come to as many.
	crowdAfter = 3
	// firstProbeGap follows the first probe. Each later gap is as long as probes have
	// been failing, until one of staleAfter starts them anew.
	firstProbeGap, staleAfter = time.Second, 15 * time.Minute
)

// Standby paces the retries of refused requests that an Account does not afford. Such
// requests may be refused for good, or be a crowd that a slow limit lets through one
// at a time. To give them up would lose the crowd, so they wait, and a few probes find
// out. The zero value has seen no retry.
type Standby struct {
	recovered       blame.Tally
	crowdAt         time.Time
	since, probedAt time.Time // the first and the latest probe since one got through
}

// Retried notes the end of a stubborn retry: that of a request refused twice or more.
func (s *Standby) Retried(now time.Time, gotThrough, probe bool) {
	if s.recovered.Add(gotThrough); s.Crowd() {
		s.crowdAt = now
	}
	if gotThrough && probe {
		s.since, s.probedAt = time.Time{}, time.Time{}
	}
}

// Crowd reports whether stubborn retries get through, so that none need stand by.
func (s *Standby) Crowd() bool { return s.recovered.Hits() >= crowdAfter }

// CrowdAt returns when a retry last showed a crowd, or zero.
func (s *Standby) CrowdAt() time.Time { return s.crowdAt }

// ProbeAt returns when the next probe may go, or zero for at once.
func (s *Standby) ProbeAt() time.Time {
	if s.probedAt.IsZero() {
		return time.Time{}
	}
	return s.probedAt.Add(max(firstProbeGap, s.probedAt.Sub(s.since)))
}

// Probe notes that one has begun.
func (s *Standby) Probe(now time.Time) {
	if s.probedAt.IsZero() || now.Sub(s.probedAt) >= staleAfter {
		s.since = now
	}
	s.probedAt = now
}
