// Package blame puts failures down to the narrowest thing that explains them: one
// request or object, some routes, or all that pass a limit. It reads no clock.
//
// Trouble is put down to a wider scope only on evidence from different members
// of it, and an answer within a scope is evidence against.
package blame

import (
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	// maxMembers bounds the records, at about 1 MB. To lose one costs only the
	// retries that it would have saved.
	maxMembers = 4096
	// forgetAfter this long without a failure, a record says nothing any more.
	forgetAfter = 30 * time.Minute
	// suspectAfter is how often something must fail again although others were
	// answered in between. Under a real limit that happens once now and then.
	suspectAfter = 2
)

// Streak counts the failures of one member of a scope, since its last answer.
type Streak struct {
	Failures int
	// Alone counts those that came although a call of another member, begun after
	// the one that failed before, had been answered.
	Alone int

	call int64
}

// Fail notes that a call failed. Calls are numbered in the order in which they
// began, and answered is the latest in the scope that was answered.
func (s *Streak) Fail(call, answered int64) {
	if s.Failures > 0 && answered > s.call {
		s.Alone++
	}
	s.Failures, s.call = s.Failures+1, max(s.call, call, answered)
}

// Suspect reports whether the member fails for a reason of its own.
func (s *Streak) Suspect() bool { return s.Alone >= suspectAfter }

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
	// Singled is set once any of its refusals has been put down to it alone.
	Singled bool
	// Taught counts the refusals that a limit learned from, and Spent the retries
	// of refusals that were charged to a budget.
	Taught, Spent int
	// Wasted counts its retries that failed.
	Wasted int

	last time.Time
}

// Members holds the records of the members that failed most recently. The zero
// value is empty.
type Members struct {
	records *simplelru.LRU[Member, *Record]
}

// Fail notes a failure of a member as Streak.Fail does, with its route for the
// scope, and returns its record for the caller to complete.
func (m *Members) Fail(now time.Time, member Member, call, answered int64) *Record {
	if m.records == nil {
		m.records, _ = simplelru.NewLRU[Member, *Record](maxMembers, nil) // fails only for a size below 1
	}
	r, ok := m.records.Get(member)
	if !ok || now.Sub(r.last) >= forgetAfter {
		r = &Record{Since: now}
		m.records.Add(member, r)
	}
	r.last = now
	r.Fail(call, answered)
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
