package actors

import (
	"context"
	"errors"
	"time"

	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/internal/ledger"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

// keyed is the part of a Batcher that needs the type of its keys.
type keyed[In, Out any] interface {
	// admit enters r, of which only the Caller is set, in the ledger, or answers
	// it with a refusal. waits says that its caller is known to wait for it.
	admit(r *request[In, Out], waits bool)
	// admitAll admits the requests together, however long their keys take.
	admitAll(requests []request[In, Out])
	// handle runs whichever handler the batcher has.
	handle(ctx context.Context, key any, ins []In) ([]messages.Result[Out], error)
}

type keyedBy[K comparable, In, Out any] struct {
	batcher *Batcher[In, Out]
	opts    Options[K, In, Out]
	ledger  *ledger.Keyed[K, caller[In, Out]]
}

func (k *keyedBy[K, In, Out]) admit(r *request[In, Out], waits bool) {
	k.enter(r, k.prepare(r, waits))
}

func (k *keyedBy[K, In, Out]) admitAll(requests []request[In, Out]) {
	arrivals := make([]ledger.Arrival[K], len(requests))
	for i := range requests {
		arrivals[i] = k.prepare(&requests[i], true)
	}
	for i := range requests {
		k.enter(&requests[i], arrivals[i])
	}
}

// prepare runs all of the user's code that admission needs. Its time is not the
// window's: a slow Key must not make requests look far apart.
func (k *keyedBy[K, In, Out]) prepare(r *request[In, Out], waits bool) (a ledger.Arrival[K]) {
	ctx := r.Caller.ctx
	r.Class = permit.Class{Priority: messages.PriorityFrom(ctx), Tenant: messages.TenantFrom(ctx)}
	r.Deadline, _ = ctx.Deadline()
	r.Done = ctx.Done()
	if a.Invalid = ctx.Err(); a.Invalid != nil {
		return a
	}
	guard.Run(func() { a.Invalid = k.route(&r.Caller, &a) }, func(crash *messages.PanicError) { a.Invalid = crash })
	if a.Invalid != nil {
		return a
	}
	outer := enclosingCall(ctx)
	if outer != nil {
		r.Class.Depth = outer.depthOn(r.Caller.quota)
		if waits || outer.outlasts(r.Deadline) {
			a.Invalid = outer.deadlock(k.batcher, k.batcher.name, a.Resource, a.Key)
		}
	}
	a.SetOff = k.batcher.setOff(outer)
	return a
}

// route runs the user's key functions.
func (k *keyedBy[K, In, Out]) route(c *caller[In, Out], a *ledger.Arrival[K]) error {
	var key K
	if k.opts.Key != nil {
		key = k.opts.Key(c.in)
	}
	// Comparing also panics, here and not in the ledger, on a key that holds
	// something incomparable.
	if same := key; same != key {
		return errors.New("actors: Key returned a value that is not equal to itself, such as NaN")
	}
	a.Key, c.quota = key, k.opts.Quota
	if k.opts.Resource != nil {
		a.Resource = k.opts.Resource(key)
	}
	if k.opts.QuotaOf != nil {
		if c.quota = k.opts.QuotaOf(key); c.quota.Gate() == nil {
			return errors.New("actors: QuotaOf must return a quota from supervisor.NewQuota")
		}
	}
	return nil
}

func (k *keyedBy[K, In, Out]) enter(r *request[In, Out], a ledger.Arrival[K]) {
	b := k.batcher
	if a.Invalid == nil {
		a.Refusal = r.Caller.quota.Gate().Admit(b.target(r.Caller.in), r.Deadline)
	}
	r.Admitted = time.Now()
	e := k.ledger.Admit(r, a)
	if a.SetOff && b.system.closing.Load() {
		b.system.lateAdmissions.Add(1)
	}
	b.apply(e)
}

func (k *keyedBy[K, In, Out]) handle(ctx context.Context, boxed any, ins []In) ([]messages.Result[Out], error) {
	key, _ := boxed.(K) // it fails for a nil interface, which is the zero K
	var result messages.Result[Out]
	switch {
	case k.opts.Batch != nil:
		return k.opts.Batch(ctx, key, ins)
	case k.opts.Each != nil:
		result.Value, result.Err = k.opts.Each(ctx, ins[0])
	default:
		result.Value, result.Err = k.opts.Share(ctx, key)
	}
	return []messages.Result[Out]{result}, nil
}
