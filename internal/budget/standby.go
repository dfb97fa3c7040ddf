package budget

import (
	"time"

	"github.com/sluice-actors/sluice/internal/blame"
	"github.com/sluice-actors/sluice/internal/instant"
)

const (
	// crowdAfter this many of the latest stubborn retries have got through, they are a
	// crowd. Stray refusals, which rarely strike twice, do not come to as many.
	crowdAfter = 3
	// firstProbeGap follows the first probe. Each later gap is as long as probes have
	// been failing, until one of staleAfter starts them anew.
	firstProbeGap, staleAfter = time.Second, 15 * time.Minute
	// longQueue is a wait that only a slow limit imposes.
	longQueue = time.Minute
)

// Standby paces the retries of refused requests that an Account does not afford. Such
// requests may be refused for good, or be a crowd that a slow limit lets through one
// at a time. To give them up would lose the crowd, so they wait, and a few probes find
// out. The zero value has seen no retry.
type Standby struct {
	recovered       blame.Tally
	hopeAt          time.Time
	since, probedAt time.Time // the first and the latest probe since one got through
}

// Retried notes the end of a stubborn retry: that of a request refused twice or more.
func (s *Standby) Retried(now time.Time, gotThrough, probe bool) {
	if s.recovered.Add(gotThrough); s.Crowd() {
		s.hopeAt = now
	}
	if gotThrough && (probe || s.Crowd()) {
		s.since, s.probedAt = time.Time{}, time.Time{}
	}
}

// Waited notes that a call which did not stand by has had to wait so long for its turn.
// Behind a long queue, a probe is refused like any call that comes too soon, and so
// shows nothing.
func (s *Standby) Waited(now time.Time, wait time.Duration) {
	if wait >= longQueue {
		s.hopeAt, s.since = now, instant.Later(s.since, s.probedAt.Add(-longQueue))
	}
}

// Crowd reports whether stubborn retries get through, so that none need stand by.
func (s *Standby) Crowd() bool { return s.recovered.Hits() >= crowdAfter }

// HopeAt returns when there was last a sign that those who stand by may be a crowd, or zero.
func (s *Standby) HopeAt() time.Time { return s.hopeAt }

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
