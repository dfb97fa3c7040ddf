package actors

import (
	"context"
	"fmt"
	"iter"
	"sync/atomic"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/ledger"
	"github.com/sluice-actors/sluice/supervisor"
)

// nesting is what the requests that a handler makes need to know of its call,
// which they find through the context. The call holds a slot of its quota and
// perhaps a resource, so they must not queue behind it.
type nesting struct {
	outer      atomic.Pointer[nesting] // the call whose handler waits for this call's oldest request
	batcher    *batcher
	quota      *supervisor.Quota
	depth      int // of its own ticket
	resource   string
	key        any
	generation int       // of its oldest request
	deadline   time.Time // of the handler's context, or zero
	ended      atomic.Bool
}

// enclosingCall returns the call whose handler was given ctx, or nil.
func enclosingCall(ctx context.Context) *nesting {
	if c, ok := attempt.CallFrom(ctx).(*call); ok {
		return &c.nesting
	}
	return nil
}

// running yields n and the calls around it that have not ended. n may be nil.
func (n *nesting) running() iter.Seq[*nesting] {
	return func(yield func(*nesting) bool) {
		for call := n; call != nil; call = call.outer.Load() {
			if !call.ended.Load() && !yield(call) {
				return
			}
		}
	}
}

// skipEnded lets go of the calls around n that have ended, so that a handler which
// keeps submitting to itself builds no endless chain of them.
func (n *nesting) skipEnded() {
	outer := n.outer.Load()
	for outer != nil && outer.ended.Load() {
		outer = outer.outer.Load()
	}
	n.outer.Store(outer)
}

// within reports whether a running call around n, or n, satisfies match.
func (n *nesting) within(match func(*nesting) bool) bool {
	for call := range n.running() {
		if match(call) {
			return true
		}
	}
	return false
}

// depthOn returns the depth of a request on quota: below every running call that
// holds one of its slots.
func (n *nesting) depthOn(quota *supervisor.Quota) (depth int) {
	for call := range n.running() {
		if call.quota == quota {
			depth = max(depth, call.depth+1)
		}
	}
	return depth
}

// endsWithCall reports whether a request with this deadline would end no later than
// the handler's context. It is then of use only if the handler waits for it.
func (n *nesting) endsWithCall(deadline time.Time) bool {
	return !deadline.IsZero() && !deadline.After(n.deadline)
}

// deadlock returns an error if a request to b could only be served
// once a call that waits for it has ended.
func (n *nesting) deadlock(b *batcher, resource string, key any) error {
	for call := range n.running() {
		switch {
		case call.batcher != b:
		case resource != "" && call.resource == resource:
			return fmt.Errorf("actors: batcher %q: a handler cannot wait for its own Resource %q", b.name, resource)
		case b.rules.Handler == ledger.Share && call.key == key:
			return fmt.Errorf("actors: batcher %q: a Share handler cannot wait for its own Key", b.name)
		}
	}
	return nil
}
