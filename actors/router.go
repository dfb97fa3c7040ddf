package actors

import (
	"context"
	"errors"
	"fmt"

	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

// router takes a request to its bucket. It is the only part of a Batcher that
// knows the type of the keys.
type router[In, Out any] interface {
	// admit posts r to its bucket, or answers it with a refusal.
	admit(r *request[In, Out])
}

type keyed[K comparable, In, Out any] struct {
	batcher *Batcher[In, Out]
	opts    Options[K, In, Out]
	byKey   map[K]*bucket[In, Out] // guarded by batcher.mu; a stopping bucket is not in it
}

// route is the three keys of one request.
type route[K comparable] struct {
	key      K
	resource string
	quota    *supervisor.Quota
}

// handler is any of the three handlers, with its key bound.
type handler[In, Out any] func(context.Context, []In) ([]messages.Result[Out], error)

var errQueueFull = fmt.Errorf("%w: too many requests are pending", messages.ErrOverloaded)

func (t *keyed[K, In, Out]) admit(r *request[In, Out]) {
	post, err := t.enter(r)
	switch {
	case err != nil:
		t.batcher.deliver(refusal(r, err))
	case post:
		r.bucket.mailbox.post(arrived{})
	}
}

// enter puts r in the books, and reports whether its bucket needs to hear of
// it. From then on the bucket cannot stop for being idle, so a request cannot
// be lost in a race with that stop.
func (t *keyed[K, In, Out]) enter(r *request[In, Out]) (post bool, err error) {
	if err := r.ctx.Err(); err != nil {
		return false, err
	}
	route, err := t.route(r.in)
	if err != nil {
		return false, err
	}
	refused := route.quota.Gate().Admit(r.target, r.deadline)

	b := t.batcher
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.closing:
		return false, messages.ErrClosed
	case refused != nil:
		return false, refused
	case !b.admits(r.class.Priority, b.pending):
		b.metrics.Shed[r.class.Priority-messages.Low].Inc()
		return false, errQueueFull
	}
	k := t.byKey[route.key]
	if k == nil {
		if k = b.vacantFor(route.quota, route.resource); k == nil {
			k = b.spawn(route.quota, route.resource)
		}
		key := route.key
		k.handler, k.unroute = t.handler(key), func() { delete(t.byKey, key) }
		t.byKey[key] = k
	}
	k.record(r)
	return k.sharedCall == nil && k.arrivals.add(r), nil
}

// route runs the user's key functions.
func (t *keyed[K, In, Out]) route(in In) (route route[K], err error) {
	route.quota = t.opts.Quota
	guard.Run(func() {
		if t.opts.Key != nil {
			route.key = t.opts.Key(in)
		}
		// Comparing also panics, here and not in the map, on a key that holds
		// something incomparable.
		if same := route.key; same != route.key {
			err = errors.New("actors: Key returned a value that is not equal to itself, such as NaN")
			return
		}
		if t.opts.Resource != nil {
			route.resource = t.opts.Resource(route.key)
		}
		if t.opts.QuotaOf != nil {
			if route.quota = t.opts.QuotaOf(route.key); route.quota.Gate() == nil {
				err = errors.New("actors: QuotaOf must return a quota from supervisor.NewQuota")
			}
		}
	}, func(crash *messages.PanicError) { err = crash })
	return route, err
}

func (t *keyed[K, In, Out]) handler(key K) handler[In, Out] {
	return func(ctx context.Context, ins []In) ([]messages.Result[Out], error) {
		var (
			out Out
			err error
		)
		switch t.batcher.mode {
		case modeBatch:
			return t.opts.Batch(ctx, key, ins)
		case modeEach:
			out, err = t.opts.Each(ctx, ins[0])
		case modeShare:
			out, err = t.opts.Share(ctx, key)
		}
		return []messages.Result[Out]{{Value: out, Err: err}}, nil
	}
}
