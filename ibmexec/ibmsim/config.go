package ibmsim

import (
	"cmp"
	"fmt"
	"math"
	"net/http"
	"time"
)

// Config describes the simulated cloud. The zero value has no rate limit, no
// latency and no faults. Fields marked "unknown" stand for behaviour that IBM
// does not document.
type Config struct {
	// Limit is the rate limit that VPC and catalog calls share. Unknown.
	Limit Limit
	// IAMLimit is the separate rate limit on token requests. Unknown.
	IAMLimit Limit

	// Latency is how long an admitted call takes. Its effect comes first.
	Latency time.Duration
	// RefusalLatency is how long a 429 takes. Unknown; 0 means at once.
	RefusalLatency time.Duration
	// Jitter stretches each latency by a random fraction up to this one.
	Jitter float64
	// Seed drives jitter, the rival and Chaos.
	Seed uint64

	// APIKey is the only key that IAM accepts. "" accepts any.
	APIKey string
	// TokenLifetime defaults to an hour.
	TokenLifetime time.Duration
	// NoAuth lets VPC calls pass without a valid token.
	NoAuth bool

	// BootTime is how long an instance stays pending. 0 starts it running.
	BootTime time.Duration
	// Capacity is how many instances can run; later ones fail to start, with
	// the reason cannot_start_capacity. 0 means no bound.
	Capacity int
	// ListDelay is how long a new instance is missing from lists. Unknown.
	ListDelay time.Duration
	// PageSize and MaxPageSize are the default and the largest limit of an
	// instance list. Unknown; they default to 50 and 100.
	PageSize, MaxPageSize int
	// DuplicateStatus answers a name or pool member that exists. Unknown;
	// it defaults to 400.
	DuplicateStatus int

	// LockTime is how long a write keeps its load balancer in update_pending.
	LockTime time.Duration
	// ReplaceRenumbers gives every member a new id when a pool's members are
	// replaced. Unknown.
	ReplaceRenumbers bool
	// ReplaceRefusesEmpty refuses to replace a pool's members with none.
	// Unknown.
	ReplaceRefusesEmpty bool

	// Chaos injects random faults.
	Chaos Chaos
	// Fault, if set, picks the fault of each call that passed the rate limit,
	// token requests included. It is called concurrently.
	Fault func(*http.Request) Fault
}

// Algorithm is the way a rate limit counts.
type Algorithm int

// The algorithms of a Limit.
const (
	TokenBucket Algorithm = iota
	FixedWindow
	SlidingWindow
)

// Hint is the way a 429 says when to come back.
type Hint int

// The hints of a Limit. All are rounded up to a whole second.
const (
	HintSeconds Hint = iota // Retry-After as seconds
	HintDate                // Retry-After as an HTTP date
	HintReset               // X-RateLimit-Limit, -Remaining and -Reset
	HintNone
)

// Limit is a rate limit.
type Limit struct {
	// Rate is in calls a second. 0 means no limit.
	Rate      float64
	Algorithm Algorithm
	// Burst is the size of a TokenBucket. 0 means a second's worth.
	Burst int
	// Window is the length of a FixedWindow or SlidingWindow. 0 means a
	// second. It is stretched or shortened to hold a whole number of calls.
	Window time.Duration
	Hint   Hint
	// CountRefused makes a refused call use up quota too. A token bucket can
	// then run into debt, by at most its size.
	CountRefused bool
	// Changes replace Rate as time passes, in order.
	Changes []Change
	// Rival is the number of calls a second, at random instants, by which
	// another client draws on the same limit.
	Rival float64
}

// Change sets a new rate, counting from the first call that the limit sees.
type Change struct {
	After time.Duration
	Rate  float64
}

func (c *Config) validate() error {
	c.TokenLifetime = cmp.Or(c.TokenLifetime, time.Hour)
	c.MaxPageSize = cmp.Or(c.MaxPageSize, max(100, c.PageSize))
	c.PageSize = cmp.Or(c.PageSize, min(50, c.MaxPageSize))
	c.DuplicateStatus = cmp.Or(c.DuplicateStatus, http.StatusBadRequest)
	if c.DuplicateStatus < 400 || c.DuplicateStatus > 499 {
		return fmt.Errorf("ibmsim: DuplicateStatus is %d, want a 4xx status", c.DuplicateStatus)
	}
	return cmp.Or(
		c.Limit.validate("Limit"), c.IAMLimit.validate("IAMLimit"),
		notNegative("Latency", c.Latency), notNegative("RefusalLatency", c.RefusalLatency),
		notNegative("Jitter", c.Jitter), notNegative("TokenLifetime", c.TokenLifetime),
		notNegative("BootTime", c.BootTime), notNegative("Capacity", c.Capacity),
		notNegative("ListDelay", c.ListDelay), notNegative("PageSize", c.PageSize),
		notNegative("MaxPageSize", c.MaxPageSize), notNegative("LockTime", c.LockTime),
		notNegative("Chaos.Rate", c.Chaos.Rate), notNegative("Chaos.Period", c.Chaos.Period),
	)
}

func (l Limit) validate(name string) error {
	if l.Algorithm < TokenBucket || l.Algorithm > SlidingWindow {
		return fmt.Errorf("ibmsim: %s.Algorithm %d does not exist", name, l.Algorithm)
	}
	if l.Hint < HintSeconds || l.Hint > HintNone {
		return fmt.Errorf("ibmsim: %s.Hint %d does not exist", name, l.Hint)
	}
	var last time.Duration
	for _, change := range l.Changes {
		if l.Rate == 0 || change.Rate == 0 || notNegative("", change.Rate) != nil || change.After < last {
			return fmt.Errorf("ibmsim: %s.Changes needs a Rate to start from, positive rates, and times in order", name)
		}
		last = change.After
	}
	return cmp.Or(
		notNegative(name+".Rate", l.Rate), notNegative(name+".Burst", l.Burst),
		notNegative(name+".Window", l.Window), notNegative(name+".Rival", l.Rival),
	)
}

func notNegative[N int | float64 | time.Duration](field string, n N) error {
	if f := float64(n); f < 0 || math.IsNaN(f) || math.IsInf(f, 0) {
		return fmt.Errorf("ibmsim: %s is %v, want a finite value that is not negative", field, n)
	}
	return nil
}
