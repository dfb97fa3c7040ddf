package supervisor

import (
	"time"

	"github.com/sluice-actors/sluice/internal/limit"
	"github.com/sluice-actors/sluice/internal/permit"
)

// pacer says when the next permit is due. A schedule does so for one process,
// and a sharedPacer for several that share one. Its methods need the gate's lock.
type pacer interface {
	// readyAt and tenantReadyAt return when take may be called. If that is in
	// the future, it is only the time at which to ask again, and so is the end of
	// any call.
	readyAt(now time.Time, load limit.Load) time.Time
	tenantReadyAt(now time.Time, tenant string) time.Time
	take(at time.Time, tenant string, load limit.Load) permit.Stamp
	// record learns from the end of a call, and returns the end of any pause.
	record(now time.Time, stamp permit.Stamp, outcome permit.Outcome) time.Time
	// takeUnpaced gives a permit that only the configured ceilings bound, and
	// that nothing is learned from. If it cannot, it returns when to ask again.
	takeUnpaced(now time.Time, tenant string) (next time.Time)
	// forget drops what refusals have taught, as they were about another limit.
	forget(now time.Time)

	// notBefore returns a time before which there is certain to be no permit.
	notBefore() time.Time
	status() (belief limit.Belief, fallback bool)
	// quiesce ends any work in the background, and returns how to wait for it.
	quiesce() (wait func())
}

// capRecheck is how long a schedule at its cap on concurrent calls lets pass
// before it is asked again, in case no call ends and the cap is raised.
const capRecheck = time.Second

// schedule is the pacer of a limit that this process learns alone.
type schedule struct{ *limit.Schedule }

func newSchedule(cfg *QuotaConfig) *schedule {
	return &schedule{limit.NewSchedule(ceilings(cfg))}
}

func ceilings(cfg *QuotaConfig) limit.Config {
	return limit.Config{Rate: cfg.Rate, Burst: cfg.Burst, TenantRate: cfg.TenantRate, TenantRates: cfg.TenantRates}
}

func (s *schedule) readyAt(now time.Time, load limit.Load) time.Time {
	if most := s.Cap(now); most > 0 && load.InFlight >= most {
		return now.Add(capRecheck)
	}
	return s.ReadyAt(load)
}

func (s *schedule) tenantReadyAt(_ time.Time, tenant string) time.Time {
	return s.TenantReadyAt(tenant)
}

func (s *schedule) take(at time.Time, tenant string, load limit.Load) permit.Stamp {
	s.TakeForTenant(at, tenant)
	return s.Take(at, load)
}

func (s *schedule) record(now time.Time, stamp permit.Stamp, outcome permit.Outcome) time.Time {
	return s.Record(now, stamp, outcome)
}

func (s *schedule) takeUnpaced(now time.Time, tenant string) time.Time {
	return s.TakeUnpaced(now, tenant)
}

func (s *schedule) forget(time.Time) { s.Forget() }

func (s *schedule) notBefore() time.Time { return s.NotBefore() }

func (s *schedule) status() (belief limit.Belief, fallback bool) { return s.Belief(), false }

func (*schedule) quiesce() func() { return func() {} }
