package actors

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/messages"
)

// mostEndedCalls bounds the chain of contexts behind a handler that submits its own
// follow-ups. Without it, a loop that polls would keep every one of its calls alive,
// and take ever longer to look up a value.
const mostEndedCalls = 64

// callContext is the root of a handler's context. It has the call, and the values of
// the call's oldest request, but not that request's deadline or cancellation.
type callContext struct {
	call   *call
	origin atomic.Pointer[origin]
}

// origin is where a call has its values from.
type origin struct {
	values   context.Context
	previous *call           // whose handler's context is behind values, or nil
	first    context.Context // the request's with which the chain of calls began
}

func (*callContext) Deadline() (time.Time, bool) { return time.Time{}, false }
func (*callContext) Done() <-chan struct{}       { return nil }
func (*callContext) Err() error                  { return nil }

func (c *callContext) Value(key any) any {
	if key == (attempt.CallKey{}) {
		return c.call
	}
	return c.origin.Load().values.Value(key)
}

// inherit makes c the context of a call, with the values of its oldest request.
func (c *callContext) inherit(values context.Context, of *call) {
	o := &origin{values: values, first: values}
	if o.previous, _ = attempt.CallFrom(values).(*call); o.previous != nil {
		o.first = o.previous.context.origin.Load().first
	}
	c.call = of
	c.origin.Store(o)

	for behind, ended := o.previous, 0; behind != nil; behind = behind.context.origin.Load().previous {
		if !behind.ended.Load() {
			continue
		}
		if ended++; ended == mostEndedCalls {
			behind.context.skipToFirst()
		}
	}
}

// skipToFirst drops the calls between c and the first request of its chain, with the
// values that their handlers added. The priority and the tenant stay.
func (c *callContext) skipToFirst() {
	if o := c.origin.Load(); o.previous != nil {
		values := messages.WithTenant(messages.WithPriority(o.first, messages.PriorityFrom(o.values)), messages.TenantFrom(o.values))
		c.origin.Store(&origin{values: values, first: o.first})
	}
}
