// Package attempt holds what handlers, executors and the supervisor tell each
// other about one call.
package attempt

import "time"

// Report is an error by which a handler of ours says more than a kind of
// failure can. It lets work that needs several calls (a poll and then a write,
// a write and then a look-up) run as one call a permit, holding no goroutine
// in between. It must be returned unwrapped.
type Report struct {
	// Err is what went wrong, marked with its kind as usual. With Again it is
	// optional, and only remembered as the last upstream cause.
	Err error

	// Again asks for another call after the delay, without counting a failure.
	Again bool
	After time.Duration
	// Group, with Again, parts the items of a batch: those with the same Group
	// stay together, and no later request joins them.
	Group string

	// InDoubt says that a write may have taken effect. The request is then
	// followed to its end even if its caller leaves, and if anything but the
	// handler ends it, its error matches messages.ErrOutcomeUnknown.
	InDoubt bool
	// Fault counts the call toward the circuit breaker whatever Err's kind.
	Fault bool
	// Final hands Err to the caller whatever its kind, which the quota still
	// hears of. It is for a request that cannot be sent twice.
	Final bool
	// Unsent says that the API was not called, so the quota learns nothing.
	Unsent bool
}

func (r *Report) Error() string {
	if r.Err == nil {
		return "sluice: the request needs another call"
	}
	return r.Err.Error()
}

func (r *Report) Unwrap() error { return r.Err }
