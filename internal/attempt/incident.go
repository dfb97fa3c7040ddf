package attempt

import (
	"time"

	"github.com/sluice-actors/sluice/messages"
)

// Incidents is the reason with which an actor of ours fails. The supervisor
// strategy writes a Verdict into each, and then resumes, restarts or stops the
// actor, which carries the verdicts out.
type Incidents []*Incident

// Incident is one failure that awaits a verdict.
type Incident struct {
	messages.Failure
	// Crashes is set, and Failure is not, if a handler or an actor panicked.
	// It holds the times of the bucket's recent crashes, which the strategy
	// keeps up to date.
	Crashes *[]time.Time

	// History includes this failure.
	History History
	// BusySince is when the resource was found locked with no progress since.
	BusySince time.Time
	// SpendRetry takes one retry from the quota's budget, if there is one.
	SpendRetry func() bool

	Verdict Verdict
}

// History counts the calls that a batch has been through.
type History struct {
	Calls                   int
	Throttles, Faults, Busy int
}

// Verdict is what becomes of the requests that an Incident left unanswered.
type Verdict struct {
	Action Action
	Delay  time.Duration
}

// Action is the kind of a Verdict.
type Action int

// The actions.
const (
	// GiveUp answers the requests with their last error.
	GiveUp Action = iota
	// Retry sends them again after Delay.
	Retry
	// Split sends each half of them on its own.
	Split
)
