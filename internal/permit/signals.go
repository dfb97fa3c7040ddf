package permit

import "time"

// Signals is what a response says about the limits behind it, beyond a refusal
// and its hint. The zero value says nothing.
type Signals struct {
	// Announced is set if the server said what is left of an allowance.
	Announced bool
	// Remaining is the calls left of it, as of this call. Reset is how long until
	// it is replenished, and Limit is its full size. These two are 0 if unknown.
	Remaining, Limit int
	Reset            time.Duration

	// Scope is the server's name for the limit that the call counted against.
	Scope string
	// Global says that a refusal was by a limit on all routes.
	Global bool
	// Concurrency says that a refusal was by a cap on concurrent calls.
	Concurrency bool
	// MaybeLimit marks a fault that some servers send as a refusal: a bare 503.
	MaybeLimit bool
}
