package attempt

import (
	"context"
	"sync/atomic"
)

// Step is how a flow learns that one of its steps has made a request, whose
// answer it must not drop if its context ends before the step returns.
type Step struct{ Requested atomic.Bool }

// StepKey is the key under which the context of a flow's step holds its *Step.
type StepKey struct{}

// NoteRequest tells the step that was given ctx, if any, that it made a request.
func NoteRequest(ctx context.Context) {
	if step, ok := ctx.Value(StepKey{}).(*Step); ok {
		step.Requested.Store(true)
	}
}
