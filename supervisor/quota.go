package supervisor

import (
	"fmt"
	"time"

	"github.com/sluice-actors/sluice/internal/limit"
	"github.com/sluice-actors/sluice/internal/permit"
)

// Quota is the gate for all that shares one rate limit. Hand the same Quota to
// every batcher that calls that API. It is safe for concurrent use, and needs
// no closing: it has a timer only while calls wait.
type Quota struct {
	gate *gate
}

// NewQuota returns a quota, or an error that names the field at fault.
func NewQuota(cfg QuotaConfig) (*Quota, error) {
	given := cfg
	if err := cfg.complete(); err != nil {
		return nil, fmt.Errorf("supervisor: quota %q: %w", cfg.Name, err)
	}
	return &Quota{newGate(cfg, given)}, nil
}

// Snapshot is the state of a [Quota] at one instant.
type Snapshot struct {
	Name string
	// Rate is the calls a second that the quota allows. It is 0 until a limit
	// has been met or configured. With a Store it is the rate of all processes
	// together, and during Fallback this process's share.
	Rate float64
	// LimitKind is the kind of limit that the quota believes it has met.
	LimitKind LimitKind
	// LimitRate is that limit in calls a second. Rate moves around it, as the
	// quota probes for more. LimitBurst is the calls that it takes at once after
	// a quiet spell, and LimitConcurrency its cap on calls in flight. Each is 0
	// where it is not known or does not apply.
	LimitRate                    float64
	LimitBurst, LimitConcurrency int
	// PausedUntil is the end of the present pause, or zero.
	PausedUntil time.Time
	// TimePaused is the sum of all pauses so far.
	TimePaused time.Duration
	// Queued counts the calls that wait for a permit, InFlight those with one.
	Queued, InFlight int
	Breaker          BreakerState
	// Fallback is set while the quota's Store cannot be reached.
	Fallback bool
}

// LimitKind is the sort of limit that explains an API's refusals.
type LimitKind int

// The kinds of limit.
const (
	LimitNone        = LimitKind(limit.None)        // no limit has been met
	LimitRate        = LimitKind(limit.Rate)        // on calls a second
	LimitConcurrency = LimitKind(limit.Concurrency) // on calls in flight
	LimitAnnounced   = LimitKind(limit.Announced)   // the API says what is left
	LimitNoise       = LimitKind(limit.Noise)       // some calls are refused at any pace
)

// String returns "none", "rate", "concurrency", "announced" or "noise".
func (k LimitKind) String() string {
	switch k {
	case LimitRate:
		return "rate"
	case LimitConcurrency:
		return "concurrency"
	case LimitAnnounced:
		return "announced"
	case LimitNoise:
		return "noise"
	default:
		return "none"
	}
}

// Snapshot returns the present state.
func (q *Quota) Snapshot() Snapshot {
	g := q.gate
	if g == nil {
		return Snapshot{}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	snap := Snapshot{
		Name: g.cfg.Name, TimePaused: g.host.timePaused,
		Queued: g.lanes.Len(), InFlight: g.slots.len(), Breaker: g.breakerState(now),
	}
	belief, fallback := g.host.pacer.status()
	snap.Rate, snap.Fallback = belief.Pace, fallback
	snap.LimitKind, snap.LimitRate = LimitKind(belief.Kind), belief.Rate
	snap.LimitBurst, snap.LimitConcurrency = belief.Burst, belief.Concurrency
	if g.host.pausedUntil.After(now) {
		snap.PausedUntil = g.host.pausedUntil
		snap.TimePaused -= g.host.pausedUntil.Sub(now)
	}
	return snap
}

// Gate is the way in for package actors. Its type is internal, and what it
// offers is no part of the API. It is nil unless q came from NewQuota.
func (q *Quota) Gate() permit.Gate {
	if q == nil || q.gate == nil {
		return nil
	}
	return q.gate
}
