// Package blame puts failures down to the narrowest thing that explains them: one
// request or object, some routes, or all that pass a limit. It reads no clock.
//
// Trouble is put down to a wider scope only on evidence from different members
// of it, and an answer within a scope is evidence against.
package blame

import (
	"math"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	// maxMembers bounds the records, at about 1 MB. To lose one costs only the
	// retries that it would have saved.
	maxMembers = 4096
	// forgetAfter this long without a failure, a record says nothing any more.
	forgetAfter = 30 * time.Minute

	// The odds against chance at which a member is unlucky, suspect, and certain to fail
	// for a reason of its own. Where others rarely fail, it reaches them by failing
	// again once, twice and four times.
	unluckyOdds, suspectOdds, certainOdds = 4, 50, 9000
	// The chance that any call fails is taken to be within these. The lower keeps one
	// failure from proving much, and the upper lets 18 prove it in any case.
	leastChance, mostChance = 0.1, 0.6
)

// Streak counts the failures of one member of a scope, since its last answer.
type Streak struct {
	Failures int
	// Alone counts those that came although a call of another member, begun after
	// the one that failed before, had been answered.
	Alone int

	surprise float64 // the logarithm of the odds against those being chance
	call     int64
}

// Fail notes that a call failed. Calls are numbered in the order in which they
// began, and answered is the latest in the scope that was answered. chance is how
// likely a call of any member is to fail in the same way.
func (s *Streak) Fail(call, answered int64, chance float64) {
	if s.Failures > 0 && answered > s.call {
		s.Alone++
		s.surprise -= math.Log(min(max(chance, leastChance), mostChance))
	}
	s.Failures, s.call = s.Failures+1, max(s.call, call, answered)
}

// Acquit drops the evidence against the member, but not its failures.
func (s *Streak) Acquit() { s.Alone, s.surprise = 0, 0 }

// Unlucky reports whether the member has failed more than most do.
func (s *Streak) Unlucky() bool { return s.surprise >= math.Log(unluckyOdds) }

// Suspect reports whether the member is likely to fail for a reason of its own.
func (s *Streak) Suspect() bool { return s.surprise >= math.Log(suspectOdds) }

// Certain reports whether that is so likely that the member can be given up.
func (s *Streak) Certain() bool { return s.surprise >= math.Log(certainOdds) }

// Member is one object of a route, or a request that has no object.
type Member struct {
	Route           string
	Object, Request uint64 // one of them is 0
}

// Record is what is known of a member that has failed since its last answer.
type Record struct {
	Streak
	// Since is the time of the first failure.
	Since time.Time
	// Of the latest failure: whether it was a refusal by a limit, whether its call
	// was a retry, and whether it was put down to this member.
	Throttled, Retried, Blamed bool
	// StoodBy is set once it has had a retry that was unaffordable.
	StoodBy bool
	// Taught counts the refusals that a limit learned from, and Wasted the retries that
	// failed.
	Taught, Wasted int

	last     time.Time
	amidMany bool // it may have taken the place of an earlier record of its member
}

// Forgotten reports whether the record lacks earlier failures, as more members fail
// than are remembered.
func (r *Record) Forgotten() bool { return r.Retried && r.Failures == 1 && r.amidMany }

// Members holds the records of the members that failed most recently. The zero
// value is empty.
type Members struct {
	records *simplelru.LRU[Member, *Record]
}

// Fail notes a failure of a member as Streak.Fail does, with its route for the
// scope, and returns its record for the caller to complete.
func (m *Members) Fail(now time.Time, member Member, call, answered int64, chance float64) *Record {
	if m.records == nil {
		m.records, _ = simplelru.NewLRU[Member, *Record](maxMembers, nil) // fails only for a size below 1
	}
	r, ok := m.records.Get(member)
	if !ok || now.Sub(r.last) >= forgetAfter {
		r = &Record{Since: now, amidMany: m.records.Len() >= maxMembers/2}
		m.records.Add(member, r)
	}
	r.last = now
	r.Fail(call, answered, chance)
	return r
}

// Find returns the record of a member, or nil.
func (m *Members) Find(member Member) *Record {
	if m.records == nil {
		return nil
	}
	r, _ := m.records.Peek(member)
	return r
}

// Clear removes and returns the record of a member that was answered, or nil.
func (m *Members) Clear(member Member) *Record {
	r := m.Find(member)
	if r != nil {
		if m.records.Remove(member); m.records.Len() == 0 {
			m.records = nil // spares healthy calls the look-up
		}
	}
	return r
}
