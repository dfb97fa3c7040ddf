// Package supervisor decides who may call an API when, and what happens when a
// call fails.
//
// A [Quota] is the one gate for all that shares a rate limit. Every attempt
// passes it, and a 429 seen by one batcher pauses them all. It needs no
// configuration: it learns the limit from the calls that the API accepts, and for
// a transport also which routes the limit is on. It serves priorities and tenants
// in turn, caps the calls in flight, and keeps a retry budget and a circuit for
// each batcher or route, so that the trouble of one holds back no other.
//
// A [Strategy] is the Proto.Actor supervisor strategy of a batcher's actors.
//
// The pace, the lanes, the breaker and the budget are plain state machines that
// are handed the time. A Quota puts a lock and a timer around them.
package supervisor
