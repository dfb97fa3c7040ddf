package permit

// Target is what a call is aimed at, so that a quota can put trouble down to the
// narrowest scope that explains it.
type Target struct {
	// Route is the method and the path without its ids, or else the batcher.
	Route string
	// Object is equal for requests about the same thing. 0 means that the
	// request is the only one of its kind.
	Object uint64
	// Transport is set for a call through a transport or a typed method. Its
	// first try is never shed, and its Route may have a limit of its own.
	Transport bool
	// Once is set if the request is lost by a fault, as it must not be repeated.
	Once bool
	// FollowUp is set for a call that finds out what an earlier one did. A bare client
	// would not make it, so in an outage it goes only as a probe.
	FollowUp bool
}

// Targeted is a request of ours that knows where its next call goes. Target is
// called at admission and before each permit, never while a call carries the
// request.
type Targeted interface {
	Target() Target
}
