package actors

import (
	"errors"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/internal/ledger"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

// admitter enters requests in the ledger. It hides the type of the keys.
type admitter[In, Out any] interface {
	// admit enters r, or answers it with a refusal. waits says that its caller is
	// known to wait for it.
	admit(r *request[In, Out], waits bool)
	// admitAll admits the requests together, however long their keys take.
	admitAll(requests []request[In, Out])
}

type keyedAdmitter[K comparable, In, Out any] struct {
	batcher *batcher
	opts    Options[K, In, Out]
	ledger  *ledger.Keyed[K, caller]
}

func (k *keyedAdmitter[K, In, Out]) admit(r *request[In, Out], waits bool) {
	var a ledger.Arrival[K]
	k.prepare(r, waits, &a)
	k.enter(r, &a)
}

func (k *keyedAdmitter[K, In, Out]) admitAll(requests []request[In, Out]) {
	arrivals := make([]ledger.Arrival[K], len(requests))
	for i := range requests {
		k.prepare(&requests[i], true, &arrivals[i])
	}
	for i := range requests {
		k.enter(&requests[i], &arrivals[i])
	}
}

// prepare runs all of the user's code that admission needs. A request arrives
// only after that, or those that were made together would look far apart.
func (k *keyedAdmitter[K, In, Out]) prepare(r *request[In, Out], waits bool, a *ledger.Arrival[K]) {
	ctx := r.Caller.ctx
	r.Class = permit.Class{Priority: messages.PriorityFrom(ctx), Tenant: messages.TenantFrom(ctx)}
	r.Deadline, _ = ctx.Deadline()
	r.Done, r.Caller.typed = ctx.Done(), r
	if k.batcher.rules.Transport {
		r.Caller.targeted, _ = any(r.in).(permit.Targeted)
	}
	attempt.NoteRequest(ctx, k.batcher.rules.Handler != ledger.Share)
	if a.Invalid = ctx.Err(); a.Invalid != nil {
		return
	}
	var began time.Time
	if !waits { // so the caller may be in a loop
		began = time.Now()
	}
	guard.Run(func() { a.Invalid = k.route(r, a) }, func(crash *messages.PanicError) { a.Invalid = crash })
	if a.Invalid != nil {
		return
	}
	if !waits {
		a.Lag = time.Since(began)
	}
	outer := enclosingCall(ctx)
	if outer != nil {
		r.Class.Depth = outer.depthOn(r.Caller.quota)
		if waits || outer.endsWithCall(r.Deadline) {
			r.Caller.outer, a.Invalid = outer, outer.deadlock(k.batcher, a.Resource, a.Key)
		}
	}
	a.FromAdmittedWork = k.batcher.fromAdmittedWork(&r.Caller, outer)
}

// route runs the user's key functions.
func (k *keyedAdmitter[K, In, Out]) route(r *request[In, Out], a *ledger.Arrival[K]) error {
	var key K
	c := &r.Caller
	if k.opts.Key != nil {
		key = k.opts.Key(r.in)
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

func (k *keyedAdmitter[K, In, Out]) enter(r *request[In, Out], a *ledger.Arrival[K]) {
	b := k.batcher
	switch {
	case a.Invalid != nil:
	case r.Caller.outer != nil: // it is part of queued work, which waits for a circuit's probes
		a.Refusal = r.Caller.quota.Gate().Reachable(b.target(&r.Caller), r.Deadline)
	default:
		a.Refusal = r.Caller.quota.Gate().Admit(b.target(&r.Caller), r.Deadline)
	}
	r.Admitted = time.Now()
	e := k.ledger.Admit(&r.entry, a)
	if a.FromAdmittedWork && b.system.closing.Load() {
		b.system.lateAdmissions.Add(1)
	}
	b.apply(e)
}
