package ibmsim

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"net/http"
	"slices"
	"strings"
	"time"
)

// Config describes the simulated cloud. The zero value has no rate limit, no
// latency and no faults. Fields marked "unknown" stand for behaviour that IBM
// does not document.
type Config struct {
	// Limit is the host's limit, which all calls but IAM's share. Unknown.
	Limit Limit
	// RouteLimits are in force beside Limit. A call must pass each limit that
	// it comes under, and one that is refused uses up none of the others.
	// Unknown.
	RouteLimits []RouteLimit
	// IAMLimit is the separate rate limit on token requests. Unknown.
	IAMLimit Limit

	// Latency is how long an admitted call takes. Its effect comes first.
	Latency time.Duration
	// Latencies replaces Latency for the operations that it names, as
	// Stats.Served does.
	Latencies map[string]time.Duration
	// RefusalLatency is how long a refusal takes. Unknown; 0 means at once.
	RefusalLatency time.Duration
	// Jitter stretches each latency by a random fraction up to this one.
	Jitter float64
	// Spread gives the latency of admitted calls a long tail, and keeps its
	// mean. It is the sigma of a log-normal factor: at 0.5 one call in a
	// hundred takes three times the median, and at 1 ten times.
	Spread float64
	// Seed drives latencies, rivals, noise and Chaos.
	Seed uint64

	// ClockSkew is how far the simulator's clock is ahead of the client's, in
	// Date, created_at and every other time that it names. It may be negative.
	ClockSkew time.Duration

	// APIKey is a key that IAM accepts. With neither it nor Identities, IAM
	// accepts any.
	APIKey string
	// Identities are more keys that IAM accepts, each under a name for Observe.
	// All see the same account.
	Identities map[string]string
	// TokenLifetime defaults to an hour.
	TokenLifetime time.Duration
	// NoAuth lets calls pass without a valid token.
	NoAuth bool

	// BootTime is how long an instance stays pending. 0 starts it running.
	BootTime time.Duration
	// DeleteTime is how long an instance stays deleting, and keeps its name.
	DeleteTime time.Duration
	// DeletingStatus, with the code instance_delete_conflict, refuses to delete
	// an instance that is deleting. Unknown; 0 accepts the delete again.
	DeletingStatus int
	// Capacity is how many instances can run; later ones fail to start, with
	// the reason cannot_start_capacity. 0 means no bound.
	Capacity int
	// ListDelay is how long a new instance is missing from lists. Unknown.
	ListDelay time.Duration
	// PageSize and MaxPageSize are the default and the largest limit of a
	// list. Unknown; they default to 50 and 100.
	PageSize, MaxPageSize int
	// DuplicateStatus answers a name or pool member that exists. Unknown;
	// it defaults to 400.
	DuplicateStatus int
	// MissingStatus answers a create or a member that names what does not
	// exist: see [Sim.SetAccount]. Unknown; it defaults to 400.
	MissingStatus int

	// LockTime is how long a write keeps its load balancer in update_pending.
	LockTime time.Duration
	// DeleteConflict gives a DELETE that meets the lock the code
	// load_balancer_delete_conflict, and not that of other writes. Unknown.
	DeleteConflict bool
	// ReplaceRenumbers gives every member a new id when a pool's members are
	// replaced. Unknown.
	ReplaceRenumbers bool
	// ReplaceRefusesEmpty refuses to replace a pool's members with none.
	// Unknown.
	ReplaceRefusesEmpty bool

	// Chaos injects random faults.
	Chaos Chaos
	// Fault, if set, picks the fault of each call that passed the limits, token
	// requests included. It may read the body, and is called concurrently.
	Fault func(*http.Request) Fault
	// Observe, if set, is told of each call just before its answer is written,
	// refusals and token requests included. It is called concurrently.
	Observe func(Call)
}

func (c *Config) validate() error {
	c.TokenLifetime = cmp.Or(c.TokenLifetime, time.Hour)
	c.MaxPageSize = cmp.Or(c.MaxPageSize, max(100, c.PageSize))
	c.PageSize = cmp.Or(c.PageSize, min(50, c.MaxPageSize))
	c.DuplicateStatus = cmp.Or(c.DuplicateStatus, http.StatusBadRequest)
	c.MissingStatus = cmp.Or(c.MissingStatus, http.StatusBadRequest)
	c.Latencies, c.Identities = maps.Clone(c.Latencies), maps.Clone(c.Identities)
	keys := map[string]bool{"": true}
	for name, key := range c.Identities {
		if keys[key] {
			return fmt.Errorf("ibmsim: the key of Identities[%q] is empty, or is another's too", name)
		}
		keys[key] = true
	}
	for operation, latency := range c.Latencies {
		if err := notNegative(fmt.Sprintf("Latencies[%q]", operation), latency); err != nil {
			return err
		}
	}
	for i, route := range c.RouteLimits {
		if err := route.validate(fmt.Sprintf("RouteLimits[%d]", i)); err != nil {
			return err
		}
	}
	return cmp.Or(
		clientError("DuplicateStatus", c.DuplicateStatus), clientError("MissingStatus", c.MissingStatus),
		clientError("DeletingStatus", c.DeletingStatus), notNegative("DeleteTime", c.DeleteTime),
		c.Limit.validate("Limit"), c.IAMLimit.validate("IAMLimit"),
		notNegative("Latency", c.Latency), notNegative("RefusalLatency", c.RefusalLatency),
		notNegative("Jitter", c.Jitter), notNegative("Spread", c.Spread), notNegative("TokenLifetime", c.TokenLifetime),
		notNegative("BootTime", c.BootTime), notNegative("Capacity", c.Capacity),
		notNegative("ListDelay", c.ListDelay), notNegative("PageSize", c.PageSize),
		notNegative("MaxPageSize", c.MaxPageSize), notNegative("LockTime", c.LockTime),
		notNegative("Chaos.Rate", c.Chaos.Rate), notNegative("Chaos.Period", c.Chaos.Period),
	)
}

// checkOperations fails if c names an operation that is not among the known.
func (c *Config) checkOperations(known []string) error {
	named := slices.Sorted(maps.Keys(c.Latencies))
	for _, route := range c.RouteLimits {
		named = append(named, route.Operations...)
	}
	for _, operation := range named {
		if !slices.Contains(known, operation) {
			return fmt.Errorf("ibmsim: the operation %q is not one of: %s",
				operation, strings.Join(slices.Sorted(slices.Values(known)), ", "))
		}
	}
	return nil
}

func clientError(field string, status int) error {
	if status != 0 && status/100 != 4 {
		return fmt.Errorf("ibmsim: %s is %d, want a 4xx status", field, status)
	}
	return nil
}

func notNegative[N int | float64 | time.Duration](field string, n N) error {
	if f := float64(n); f < 0 || math.IsNaN(f) || math.IsInf(f, 0) {
		return fmt.Errorf("ibmsim: %s is %v, want a finite value that is not negative", field, n)
	}
	return nil
}
