package attempt

import (
	"context"

	"github.com/sluice-actors/sluice/internal/permit"
)

// Call is a call under way, as its handler sees it. Its methods are safe for
// concurrent use, and do nothing once the call has ended.
//
// If the batcher's requests are permit.Targeted, the handler's context has no
// deadline. It is cancelled, with the cause context.DeadlineExceeded, once
// AttemptTimeout has passed since the start of the call or the last Moved.
type Call interface {
	// Tell gives the quota what the response said about limits.
	Tell(permit.Signals)
	// Moved restarts the timeout of a Targeted request's call.
	Moved()
	// Keep lets the context of a Targeted request's call outlive the handler,
	// without a timeout, for a body that is read later. The caller must see to
	// it that cancel is called.
	Keep() (cancel context.CancelFunc)
}

// CallKey is the key under which a handler's context holds its Call.
type CallKey struct{}

// CallFrom returns the call whose handler was given ctx, or nil.
func CallFrom(ctx context.Context) Call {
	call, _ := ctx.Value(CallKey{}).(Call)
	return call
}
