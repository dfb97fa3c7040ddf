package actors

import (
	"context"
	"time"

	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

// Options describes a [Batcher]. Only a handler is required.
//
// There are three keys: Key says what is batched together, Resource what runs
// one at a time, and Quota what shares a rate limit.
type Options[K comparable, In, Out any] struct {
	// Name labels the batcher's metrics, logs and spans, and must be unique in
	// its System. The default is "default".
	Name string

	// Key picks a request's bucket. It runs on the caller's goroutine, as do
	// Resource and QuotaOf. Nil means one bucket.
	Key func(In) K
	// Resource names what a key's calls lock, such as a load balancer. Calls on
	// one resource run one at a time, oldest request first, across buckets. Nil
	// or "" means that calls run concurrently. A handler that waits for a request
	// on its own resource gets an error, as it would wait for itself.
	Resource func(K) string

	// A window closes when no request has come for IdleTimeout (default 35 ms),
	// when it has been open for MaxTimeout (default 1 s), or when it holds
	// MaxItems (default 500). A timeout left at zero yields to the other. After
	// a Submit, the idle time is longer by the time that its Key took.
	IdleTimeout, MaxTimeout time.Duration
	MaxItems                int
	// Eager sends a request at once if its key has none unanswered. What
	// follows gathers in a window.
	Eager bool
	// TargetLatency, if set, shrinks batches while Batch takes longer than
	// this, and lets them grow back to MaxItems when it does not.
	TargetLatency time.Duration

	// MaxPending bounds the unanswered requests (default 100,000). Low is
	// refused from 70% of it, Normal from 90% and High at 100%, with
	// messages.ErrOverloaded.
	MaxPending int

	// Quota is the gate that every call passes. Nil means one of its own.
	Quota *supervisor.Quota
	// QuotaOf, in place of Quota, picks the quota by key. It must always give
	// the same one for the same key.
	QuotaOf func(K) *supervisor.Quota
	// MaxInFlight caps the concurrent calls of a batcher that has a quota of
	// its own (default 100). A quota that is handed in has its own cap.
	MaxInFlight int

	// AttemptTimeout ends the context of one call (default 30 s). If the
	// handler has not returned half a second later, its callers get
	// messages.ErrOutcomeUnknown, and the next call may have its Resource: one
	// handler that hangs must not stop all others for good.
	AttemptTimeout time.Duration
	// Strategy supervises the executors. The zero value has the defaults.
	Strategy supervisor.Strategy

	// Exactly one handler must be set. It is called concurrently. Its context
	// has the values of the call's oldest request, but not its deadline or
	// cancellation. It marks errors with the wrappers of package messages. It may
	// call other batchers, also on the same Quota, if it passes that context on.
	// Where call after call does so, the values that a handler has added last
	// through the next 64 calls. Priority, tenant and the first request's values stay.
	//
	// Batch answers all items with one call, by position. An error of its own
	// stands for every item.
	Batch func(ctx context.Context, key K, in []In) ([]messages.Result[Out], error)
	// Each makes one call an item.
	Each func(ctx context.Context, in In) (Out, error)
	// Share makes one call whose answer goes to every request for the key, also
	// those that come while it runs. They all get the same value, so must not
	// change what it points to. The call is cancelled if they all leave.
	Share func(ctx context.Context, key K) (Out, error)

	// OnOrphan is given each success that no caller was left to take, once, on
	// a goroutine of its own. Close waits for it and for the requests that it
	// makes, so it must not itself wait for Close.
	OnOrphan func(in In, out Out)
}
