package limit

import (
	"maps"
	"net/url"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/permit"
)

// Config is what the user has said of a limit. A rate of 0 means no ceiling.
type Config struct {
	Rate  float64
	Burst int // at least 1 if there is a Rate

	TenantRate  float64
	TenantRates map[string]float64
}

// RateOf returns the ceiling of a tenant, or 0.
func (c Config) RateOf(tenant string) float64 {
	if rate, ok := c.TenantRates[tenant]; ok || tenant == "" {
		return rate
	}
	return c.TenantRate
}

// Load is the demand on a limit at one instant.
type Load struct {
	// InFlight counts the calls that hold a permit, and Waiting those that want
	// one, with the call that is about to get it. Waiting is 0 if it is not known.
	InFlight, Waiting int
}

// Schedule says when the next permit under one limit is due: by what has been
// learned, under the ceilings that were configured. Its exported fields are
// part of the stored format.
type Schedule struct {
	cfg Config

	Learner Learner `json:"learner"`
	// Ceiling is when the configured bucket will be full again.
	Ceiling time.Time `json:"ceiling,omitzero"`
	// Tenants has the next free instant of each capped tenant that has one.
	// Names are URL-escaped, or JSON would merge those that are not UTF-8.
	Tenants map[string]time.Time `json:"tenants,omitempty"`

	pruneAt int // the size of Tenants at which to drop the stale ones
}

// NewSchedule returns a schedule that has learned nothing yet.
func NewSchedule(cfg Config) *Schedule {
	return &Schedule{cfg: cfg, Learner: Learner{Trusting: cfg.Rate > 0}}
}

// ReadyAt returns when Take may be called. It does not enforce Cap.
func (s *Schedule) ReadyAt(load Load) time.Time {
	return instant.Later(s.Learner.readyAt(load), s.ceilingReadyAt())
}

// Cap returns how many calls may be in flight at that time, or 0 for any number.
func (s *Schedule) Cap(now time.Time) int {
	return s.Learner.Traits.Concurrency.most(now, s.Learner.Last)
}

// Interval returns the spacing of permits in the long run.
func (s *Schedule) Interval() time.Duration {
	interval := s.Learner.interval(Load{})
	if s.cfg.Rate > 0 {
		interval = max(interval, s.ceilingInterval())
	}
	return interval
}

// NotBefore returns a time before which there is certain to be no permit.
func (s *Schedule) NotBefore() time.Time {
	if s.Learner.searching() { // the next answer may quicken the pace
		return s.ceilingReadyAt()
	}
	return instant.Later(s.Learner.PausedUntil, instant.Later(s.ceilingReadyAt(), s.Learner.Last.At.Add(s.Learner.interval(Load{Waiting: 1}))))
}

func (s *Schedule) ceilingReadyAt() time.Time {
	if s.cfg.Rate == 0 || s.Ceiling.IsZero() {
		return time.Time{}
	}
	return s.Ceiling.Add(-seconds(float64(s.cfg.Burst-1) * s.ceilingInterval().Seconds()))
}

func (s *Schedule) ceilingInterval() time.Duration { return seconds(1 / s.cfg.Rate) }

// Take gives a permit. The load does not count its call as in flight yet.
func (s *Schedule) Take(at time.Time, load Load) permit.Stamp {
	s.takeCeiling(at)
	return s.Learner.take(at, load)
}

// TakeUnpaced gives a permit that only the configured ceilings bound, and whose
// outcome is not recorded. If it cannot, it returns when to ask again.
func (s *Schedule) TakeUnpaced(now time.Time, tenant string) (next time.Time) {
	if next = instant.Later(s.ceilingReadyAt(), s.TenantReadyAt(tenant)); next.After(now) {
		return next
	}
	s.takeCeiling(now)
	s.TakeForTenant(now, tenant)
	s.Learner.Traits.Model.Unseen++
	s.Learner.Traits.Burst.bypassed()
	return time.Time{}
}

func (s *Schedule) takeCeiling(at time.Time) {
	if s.cfg.Rate > 0 {
		s.Ceiling = instant.Later(s.Ceiling, at).Add(s.ceilingInterval())
	}
}

// Forget drops the pause and all that refusals have taught. The search goes on
// from where the first of them stopped it.
func (s *Schedule) Forget() { s.Learner.forget() }

// Bequeath moves the rate that s has learned to heir, which must be new, as it has turned
// out to be the rate of that limit. s forgets it.
func (s *Schedule) Bequeath(heir *Schedule) {
	l := s.Learner
	if s.Forget(); l.belief().Kind != Rate || l.Latency == nil {
		return
	}
	l.Trusting, l.Latency, l.Traits.Allowance = heir.Learner.Trusting, new(*l.Latency), allowance{}
	l.Traits.Blur = blur{} // the calls that were spared have looked like noise
	heir.Learner = l
}

// Record learns from the end of a call, and returns the end of any pause.
func (s *Schedule) Record(now time.Time, stamp permit.Stamp, outcome permit.Outcome) time.Time {
	s.Learner.record(now, stamp, outcome)
	return s.Learner.PausedUntil
}

// Belief returns what is believed of the limit at present.
func (s *Schedule) Belief() Belief {
	b := s.Learner.belief()
	if b.Pace == 0 || s.cfg.Rate > 0 && s.cfg.Rate < b.Pace {
		b.Pace = s.cfg.Rate
	}
	return b
}

// TenantReadyAt returns when TakeForTenant may be called.
func (s *Schedule) TenantReadyAt(tenant string) time.Time {
	return s.Tenants[url.QueryEscape(tenant)]
}

// TakeForTenant counts a permit against the tenant's ceiling, if it has one.
func (s *Schedule) TakeForTenant(at time.Time, tenant string) {
	rate := s.cfg.RateOf(tenant)
	if rate == 0 {
		return
	}
	if len(s.Tenants) >= s.pruneAt {
		s.ForgetIdleTenants(at)
	}
	key := url.QueryEscape(tenant)
	s.Tenants[key] = instant.Later(at, s.Tenants[key]).Add(seconds(1 / rate))
}

// ForgetIdleTenants drops the tenants whose next permit is already due.
func (s *Schedule) ForgetIdleTenants(now time.Time) {
	active := s.Tenants
	s.Tenants = map[string]time.Time{} // a map never gives memory back
	for tenant, next := range active {
		if next.After(now) {
			s.Tenants[tenant] = next
		}
	}
	s.pruneAt = 2*len(s.Tenants) + 16
}

// Share returns a schedule for one of that many processes to follow alone.
func (s *Schedule) Share(processes int) *Schedule {
	n, cfg := float64(max(1, processes)), s.cfg
	cfg.Rate, cfg.Burst = cfg.Rate/n, max(1, int(float64(cfg.Burst)/n))
	cfg.TenantRate, cfg.TenantRates = cfg.TenantRate/n, maps.Clone(cfg.TenantRates)
	for tenant := range cfg.TenantRates {
		cfg.TenantRates[tenant] /= n
	}
	return &Schedule{cfg: cfg, Learner: s.Learner.share(n)}
}

// Shift moves every time in the schedule by d, for a clock that has stepped.
func (s *Schedule) Shift(d time.Duration) {
	shift(d, &s.Ceiling)
	for tenant, next := range s.Tenants {
		s.Tenants[tenant] = next.Add(d)
	}
	s.Learner.shift(d)
}
