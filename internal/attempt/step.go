package attempt

import (
	"context"
	"sync/atomic"
)

// Step is the context of a flow's step. Through it the flow learns that the step
// has made a request, whose answer it must not drop if the context ends before the
// step returns.
type Step struct {
	context.Context
	requested, wrote atomic.Bool
}

type stepKey struct{}

// NewStep returns a context for steps that is otherwise ctx.
func NewStep(ctx context.Context) *Step {
	if outer, ok := ctx.(*Step); ok { // a flow that recurses must not build a chain
		ctx = outer.Context
	}
	return &Step{Context: ctx}
}

// Value implements context.Context.
func (s *Step) Value(key any) any {
	if key == (stepKey{}) {
		return s
	}
	return s.Context.Value(key)
}

// Requested reports whether NoteRequest has been called with s.
func (s *Step) Requested() bool { return s.requested.Load() }

// Wrote reports whether one of those requests was a write.
func (s *Step) Wrote() bool { return s.wrote.Load() }

// NoteRequest tells the step that was given ctx, if any, that it made a request.
func NoteRequest(ctx context.Context, write bool) {
	if step, ok := ctx.Value(stepKey{}).(*Step); ok {
		step.requested.Store(true)
		if write {
			step.wrote.Store(true)
		}
	}
}
