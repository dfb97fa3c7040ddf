// Package lease divides one limit among the processes that share it. A [State]
// is what their store holds. A process decodes it, applies a [Report] of its
// calls, is granted a [Lease] of the next permits, and writes it back.
//
// The package reads no clock and does no I/O.
package lease

import (
	"encoding/json"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/limit"
)

// memberTimeout is how long a silent process still counts as a member.
const memberTimeout = 5 * time.Second

// State is one schedule, and the processes that want a part of it. All its times
// are on the store's clock.
//
// Its JSON is stored format 1. Fields may be added to that, but release 91309ed
// drops the ones that it does not know whenever it writes.
type State struct {
	cfg        limit.Config
	knownPause time.Time // the end of the pause in the state last seen

	limit.Schedule
	Members map[string]Member `json:"members"`

	Scope `json:"scope,omitzero"`
	// Extended is set by every writer that keeps the added fields.
	Extended bool `json:"extended,omitempty"`
}

// Member is one process, as of its last write.
type Member struct {
	Seen time.Time `json:"seen"`
	// A process in line has waited since Since for Wants permits, and is to ask
	// again at Due.
	Since time.Time `json:"since,omitzero"`
	Due   time.Time `json:"due,omitzero"`
	Wants int       `json:"wants,omitempty"`

	Added `json:"added,omitzero"`
}

// Added has the fields of a Member that release 91309ed does not know.
type Added struct {
	InFlight int `json:"in_flight,omitempty"`
	Waiting  int `json:"waiting,omitempty"`
	// Cap is its part of a cap on concurrent calls.
	Cap int `json:"cap,omitempty"`
	// AloneUntil is how long it is taken to be calling without leases.
	AloneUntil time.Time `json:"alone_until,omitzero"`
}

// Decode reads a stored state. lastSeen is the one that this process last wrote,
// or nil. It stands in for a state that is missing or unsound, and supplies the
// fields that an older writer has dropped.
func Decode(cfg limit.Config, stored, lastSeen []byte) *State {
	s := decode(cfg, stored)
	if s != nil && s.Extended {
		return s
	}
	earlier := decode(cfg, lastSeen)
	switch {
	case s == nil && earlier == nil:
		return &State{cfg: cfg, Schedule: *limit.NewSchedule(cfg), Members: map[string]Member{}}
	case s == nil:
		return earlier
	case earlier != nil:
		s.restore(earlier)
	}
	return s
}

// decode returns nil unless data is a sound state.
func decode(cfg limit.Config, data []byte) *State {
	s := &State{cfg: cfg, Schedule: *limit.NewSchedule(cfg)}
	if json.Unmarshal(data, s) != nil || s.Members == nil || !s.Learner.Sound() {
		return nil
	}
	return s
}

// restore copies the added fields from an earlier state.
func (s *State) restore(earlier *State) {
	s.Scope = earlier.Scope
	s.knownPause = earlier.Learner.PausedUntil
	if s.lastWrite().Sub(earlier.lastWrite()) > memberTimeout {
		return // the release has learned for itself since, and the calls are long over
	}
	s.Learner.Restore(earlier.Learner.Traits)
	for id, m := range s.Members {
		m.Added = earlier.Members[id].Added
		s.Members[id] = m
	}
}

// lastWrite returns when the state was last written, or zero. Every writer, of
// any version, leaves that time in its own Member.
func (s *State) lastWrite() (last time.Time) {
	for _, m := range s.Members {
		last = instant.Later(last, m.Seen)
	}
	return last
}
