package supervisor

import (
	"net/url"
	"time"

	"github.com/sluice-actors/sluice/internal/limit"
	"github.com/sluice-actors/sluice/internal/permit"
)

// pacer says when the next permit is due. A schedule does so for one process,
// and a lessee for several that share one. Its methods need the gate's lock.
type pacer interface {
	// readyAt and tenantReadyAt return when take may be called. If that is in
	// the future, it is only the time at which to ask again.
	readyAt(now time.Time, inFlight int) time.Time
	tenantReadyAt(now time.Time, tenant string) time.Time
	take(at time.Time, tenant string, inFlight int) permit.Stamp
	// record learns from the end of a call, and returns the end of any pause.
	record(now time.Time, stamp permit.Stamp, outcome permit.Outcome) time.Time

	// notBefore returns a time before which there is certain to be no permit.
	notBefore() time.Time
	status() (rate float64, fallback bool)
	// quiesce ends any work in the background, and returns how to wait for it.
	quiesce() (wait func())
}

// schedule is the pace of one limit: what has been learned, under the ceiling
// that was configured. Its exported fields are part of the stored format.
type schedule struct {
	cfg *QuotaConfig

	Learner limit.Learner `json:"learner"`
	// Ceiling is when the configured bucket will be full again.
	Ceiling time.Time `json:"ceiling,omitzero"`
	// Tenants has the next free instant of each capped tenant that has one.
	// Names are URL-escaped, or JSON would merge those that are not UTF-8.
	Tenants map[string]time.Time `json:"tenants,omitempty"`

	pruneAt int // the size of Tenants at which to drop the stale ones
}

func newSchedule(cfg *QuotaConfig) *schedule {
	return &schedule{cfg: cfg, Learner: limit.Learner{Trusting: cfg.Rate > 0}}
}

func (s *schedule) readyAt(_ time.Time, inFlight int) time.Time {
	return later(s.Learner.ReadyAt(inFlight), s.ceilingReadyAt())
}

func (s *schedule) ceilingReadyAt() time.Time {
	if s.cfg.Rate == 0 || s.Ceiling.IsZero() {
		return time.Time{}
	}
	return s.Ceiling.Add(-seconds(float64(s.cfg.Burst-1) * s.ceilingInterval().Seconds()))
}

func (s *schedule) ceilingInterval() time.Duration { return seconds(1 / s.cfg.Rate) }

func (s *schedule) tenantReadyAt(_ time.Time, tenant string) time.Time {
	return s.Tenants[url.QueryEscape(tenant)]
}

func (s *schedule) take(at time.Time, tenant string, inFlight int) permit.Stamp {
	s.takeForTenant(at, tenant)
	return s.takeShared(at, inFlight)
}

func (s *schedule) takeShared(at time.Time, inFlight int) permit.Stamp {
	if s.cfg.Rate > 0 {
		s.Ceiling = later(s.Ceiling, at).Add(s.ceilingInterval())
	}
	return s.Learner.Take(at, inFlight)
}

func (s *schedule) takeForTenant(at time.Time, tenant string) {
	rate := s.cfg.tenantRate(tenant)
	if rate == 0 {
		return
	}
	if len(s.Tenants) >= s.pruneAt {
		s.forgetIdleTenants(at)
	}
	key := url.QueryEscape(tenant)
	s.Tenants[key] = later(at, s.Tenants[key]).Add(seconds(1 / rate))
}

func (s *schedule) forgetIdleTenants(now time.Time) {
	active := s.Tenants
	s.Tenants = map[string]time.Time{} // a map never gives memory back
	for tenant, next := range active {
		if next.After(now) {
			s.Tenants[tenant] = next
		}
	}
	s.pruneAt = 2*len(s.Tenants) + 16
}

func (s *schedule) record(now time.Time, stamp permit.Stamp, outcome permit.Outcome) time.Time {
	switch outcome.Result {
	case permit.Throttled:
		s.Learner.Refused(now, stamp, outcome.After)
	case permit.Void:
		s.Learner.Unused(1)
	case permit.Succeeded, permit.Declined, permit.Faulted:
		s.Learner.Answered(now.Sub(stamp.At))
	}
	return s.Learner.PausedUntil
}

func (s *schedule) notBefore() time.Time {
	if s.Learner.Searching() { // the next answer may quicken the pace
		return s.ceilingReadyAt()
	}
	return s.readyAt(time.Time{}, 0)
}

func (s *schedule) status() (rate float64, fallback bool) {
	if rate = s.Learner.Pace; rate == 0 || s.cfg.Rate > 0 && s.cfg.Rate < rate {
		rate = s.cfg.Rate
	}
	return rate, false
}

func (*schedule) quiesce() func() { return func() {} }
