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
	// MaxInFlight caps this process's concurrent calls (default 100).
	MaxInFlight int

	// TenantRate caps the calls a second of each named tenant, and TenantRates
	// overrides it for some. 0 means no cap.
	TenantRate  float64
	TenantRates map[string]float64

	// ThrottleTimeout is how long a request waits while the API throttles every
	// call (default 5 minutes).
	ThrottleTimeout time.Duration
	// RetryBudget is how many retries of transient faults can be saved up
	// (default 100). It refills in a minute, and by one for every two successes.
	RetryBudget int

	// The circuit opens after BreakerFaults upstream faults in a row (default
	// 5), is probed after BreakerCooldown (default 30 s), and closes after
	// BreakerSuccesses (default 2). While it is open, new requests get
	// messages.ErrCircuitOpen. Those already queued wait for the first probe,
	// and get that error if it fails.
	BreakerFaults    int
	BreakerCooldown  time.Duration
	BreakerSuccesses int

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
	c.BreakerCooldown = cmp.Or(c.BreakerCooldown, 30*time.Second)
	c.BreakerSuccesses = cmp.Or(c.BreakerSuccesses, 2)
	return nil
}

// tenantRate returns the cap of a tenant, or 0.
func (c *QuotaConfig) tenantRate(tenant string) float64 {
	if rate, ok := c.TenantRates[tenant]; ok || tenant == "" {
		return rate
	}
	return c.TenantRate
}

func notNegative[N int | float64 | time.Duration](field string, n N) error {
	if f := float64(n); f < 0 || math.IsNaN(f) || math.IsInf(f, 0) {
		return fmt.Errorf("%s is %v, but must be finite and not negative", field, n)
	}
	return nil
}
