package supervisor

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"time"
)

// QuotaConfig describes a [Quota]. The zero value works.
type QuotaConfig struct {
	// Name labels metrics and logs, and is the quota's identity in a Store.
	// The default is "default".
	Name string

	// Rate, in calls a second, and Burst (default 1) set a token-bucket ceiling
	// at which the quota starts. It still slows down if it is throttled. With
	// no Rate, it starts slowly and finds the limit.
	Rate  float64
	Burst int
	// MaxInFlight caps this process's concurrent calls (default 100). Calls made
	// from within a handler have a cap of that size for each depth of nesting. Left
	// at 0, it does not count a transport's calls that hang, and gives way to a deadline.
	MaxInFlight int

	// TenantRate caps the calls a second of each named tenant, and TenantRates
	// overrides it for some. 0 means no cap.
	TenantRate  float64
	TenantRates map[string]float64

	// ThrottleTimeout is how long a request waits while the API throttles every
	// call, or every call of that request (default 5 minutes).
	ThrottleTimeout time.Duration
	// RetryBudget is how many retries of transient faults can be saved up
	// (default 100). It refills in a minute, and by one for every two successes.
	// A transport's starts at 10, and only first tries that are answered fill it
	// further; left at 0, it does not count a request's first retry.
	RetryBudget int

	// Each batcher, and each route of a transport, has a circuit. It opens when
	// BreakerFaults different requests (default 5) meet upstream faults with no
	// answer between them.
	//
	// A batcher's is probed after each BreakerCooldown, and closes after
	// BreakerSuccesses answers (default 2). While it is open, new requests get
	// messages.ErrCircuitOpen. Those already queued wait for the first probe, and
	// get that error if it fails. With no BreakerCooldown, probes start within a
	// second and spread out, and the queue waits through 30 s of them.
	//
	// A transport's circuit closes at the first answer. It delays requests for a
	// while and sheds retries, but refuses no request.
	BreakerFaults    int
	BreakerCooldown  time.Duration
	BreakerSuccesses int
	// DisableBreaker keeps every circuit closed. Faults are then retried as far
	// as the Strategy and the RetryBudget allow.
	DisableBreaker bool

	// Store shares the permits, pauses, learned rate and tenants' rates with
	// other processes. Nil keeps them in this one.
	Store Store
}

// complete fills in the defaults and rejects nonsense.
func (c *QuotaConfig) complete() error {
	err := cmp.Or(
		notNegative("Rate", c.Rate), notNegative("Burst", c.Burst), notNegative("MaxInFlight", c.MaxInFlight),
		notNegative("TenantRate", c.TenantRate), notNegative("ThrottleTimeout", c.ThrottleTimeout),
		notNegative("RetryBudget", c.RetryBudget), notNegative("BreakerFaults", c.BreakerFaults),
		notNegative("BreakerCooldown", c.BreakerCooldown), notNegative("BreakerSuccesses", c.BreakerSuccesses),
	)
	for tenant, rate := range c.TenantRates {
		err = cmp.Or(err, notNegative(fmt.Sprintf("TenantRates[%q]", tenant), rate))
	}
	switch {
	case err != nil:
		return err
	case c.Burst > 0 && c.Rate == 0:
		return errors.New("a Burst needs a Rate")
	}
	c.Name = cmp.Or(c.Name, "default")
	c.Burst = cmp.Or(c.Burst, 1)
	c.MaxInFlight = cmp.Or(c.MaxInFlight, 100)
	c.TenantRates = maps.Clone(c.TenantRates)
	c.ThrottleTimeout = cmp.Or(c.ThrottleTimeout, 5*time.Minute)
	c.RetryBudget = cmp.Or(c.RetryBudget, 100)
	c.BreakerFaults = cmp.Or(c.BreakerFaults, 5)
	c.BreakerSuccesses = cmp.Or(c.BreakerSuccesses, 2)
	return nil
}

func notNegative[N int | float64 | time.Duration](field string, n N) error {
	if f := float64(n); f < 0 || math.IsNaN(f) || math.IsInf(f, 0) {
		return fmt.Errorf("%s is %v, but must be finite and not negative", field, n)
	}
	return nil
}
