// Package permit is the protocol between executors and a quota: tickets, and
// what a finished call reports. It is internal because it is only correct when
// its steps are taken in order.
package permit

import (
	"time"

	"github.com/sluice-actors/sluice/messages"
)

// Gate is a quota as executors see it. A ticket goes through Acquire, Begin
// and Finish, or leaves earlier through Cancel, and can then be used again.
type Gate interface {
	// Admit returns why a new request with this deadline (zero for none) should
	// be refused at once, or nil.
	Admit(target Target, deadline time.Time) error
	// Reachable returns an error if no permit can come before the deadline.
	Reachable(target Target, deadline time.Time) error

	// Acquire reports whether t has its permit at once. If not, its Holder is
	// told later.
	Acquire(t *Ticket, class Class) bool
	// Join gives a ticket that still waits a place among class as well.
	Join(t *Ticket, class Class)
	// Cancel withdraws t, or returns its unused permit.
	Cancel(t *Ticket)
	// Begin reports whether the call may start. If a pause began since the
	// grant, it takes the permit back and reports false.
	Begin(t *Ticket) bool
	// Finish ends the call that Begin allowed. It reports whether the quota took
	// a Faulted call for a refusal by a limit. Those of its requests that may be
	// repeated then count a throttle, and not a fault.
	Finish(t *Ticket, outcome Outcome) (throttled bool)

	// SpendRetry reports whether the call that t has just finished may be
	// repeated after its fault or throttle, and takes that retry from the budget.
	SpendRetry(t *Ticket) bool
	// Watch calls fn, with no lock held, on each Event until stop is called.
	Watch(fn func(Event)) (stop func())
}

// Class says whose turn a call uses.
type Class struct {
	Priority messages.Priority
	Tenant   string
	// Depth counts the calls under way on this quota whose handlers wait for
	// this one. It is 0 unless the request was made by a handler.
	Depth int
}

// Holder hears what became of a ticket that had to wait. Its methods are
// called with the gate locked, so they may only post a message.
type Holder interface {
	Granted()
	Refused(error)
}

// Ticket is one call's claim on a permit. From Acquire on, the gate owns it.
type Ticket struct {
	Holder Holder
	Target Target
	// Request identifies the oldest request behind the ticket. It is the same
	// on each of that request's attempts, and never 0.
	Request uint64
	// Since is when the work behind the ticket first asked for a permit.
	Since time.Time
	// Deadline is the earliest among its requests at Acquire, or zero.
	Deadline time.Time
	// Resumed puts the ticket ahead of work that has not started yet. It marks
	// the next step of work that takes several calls, and a permit taken back.
	Resumed bool
	// Retry is set if the last call of every request behind the ticket failed.
	// If an untried request joins, the ticket is cancelled and acquired anew.
	Retry bool

	// Claim is the gate's own record of a ticket that waits or holds a permit.
	Claim any
}

// Stamp says when a permit was given, and how many had been by then.
type Stamp struct {
	At     time.Time `json:"at"`
	Serial int64     `json:"serial"`
	// Beside counts the other calls that were in flight under the same limit.
	Beside int `json:"beside,omitempty"`
	// Abreast counts those given so shortly before that it may overtake them.
	Abreast int `json:"abreast,omitempty"`
}

// Result is how a call ended, as far as a quota cares.
type Result int

// The results.
const (
	// Succeeded means that the API did some of the work.
	Succeeded Result = iota
	// Declined means that the API answered with an error that says nothing of
	// its health, such as a 404 or a locked resource.
	Declined
	// Throttled means that the rate limit refused the call.
	Throttled
	// Faulted means that the API broke or timed out.
	Faulted
	// Void means that the call was not made, was cancelled, or crashed.
	Void
)

// Outcome is the report of one call.
type Outcome struct {
	Result Result
	// After is how long the server asked to be left alone, or 0.
	After time.Duration
	// Err is the upstream error of a call that was Throttled or Faulted.
	Err error
	// Partial is the share of its items that a Throttled call got done.
	Partial float64
	// Signals is what the handler read off the response.
	Signals Signals
}

// Event is a change in a quota's state.
type Event struct {
	Kind EventKind
	// Until is the end of a pause, or the next probe of an open circuit. Either
	// may concern only some routes.
	Until time.Time
	Err   error
}

// EventKind names an Event.
type EventKind int

// The kinds of event.
const (
	Paused EventKind = iota
	PauseExtended
	BreakerOpened
	BreakerClosed
	StoreLost
	StoreRejoined
)
