package ledger

import (
	"fmt"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/messages"
)

// ErrQueueFull is the answer to a request past MaxPending.
var ErrQueueFull = fmt.Errorf("%w: too many requests are pending", messages.ErrOverloaded)

// Keyed is a Ledger together with the type of its keys, which only Admit needs.
type Keyed[K comparable, T any] struct {
	Ledger *Ledger[T]
	byKey  map[K]*Bucket[T] // guarded by Ledger.mu; a bucket that has retired is not in it
}

// New returns an empty ledger.
func New[K comparable, T any](cfg Config) *Keyed[K, T] {
	l := &Ledger[T]{cfg: cfg, effects: new(Effects[T]), lastID: cfg.LastID, resources: map[string]*resource[T]{}}
	l.spares.New = func() any { return new(Effects[T]) }
	l.mode = modeOf(cfg.Handler, l)
	l.sizer = sizer{target: cfg.TargetLatency, most: cfg.Window.MaxItems, limit: cfg.Window.MaxItems}
	return &Keyed[K, T]{l, map[K]*Bucket[T]{}}
}

// Arrival is what Admit is told of a request, and does not keep with it.
type Arrival[K comparable] struct {
	Key      K
	Resource string
	// Lag is how long the key took to work out, if the same caller's next request may
	// be on its way. The window waits that much longer for it.
	Lag time.Duration
	// Invalid, if set, is the request's answer.
	Invalid error
	// Refusal is why the quota would not take the request, or nil. It does not
	// hold for one that can join a call under way, which needs no permit.
	Refusal error
	// FromAdmittedWork marks a request that may come from admitted work: a handler or a
	// hook. It is admitted while the ledger drains.
	FromAdmittedWork bool
}

// Admit makes r pending, or answers it with a refusal. From then on its bucket
// cannot stop for being idle, so no request is lost in a race with that stop.
func (k *Keyed[K, T]) Admit(r *Request[T], a *Arrival[K]) (effects *Effects[T]) {
	l := k.Ledger
	e := l.lock()
	defer l.unlock(&effects)
	b := k.byKey[a.Key]
	var joins *Job[T]
	if b != nil {
		joins = l.mode.joinable(b)
	}
	needsPermit := joins == nil || joins.state != Calling
	if err := k.refusal(r.Class.Priority, a, needsPermit); err != nil {
		r.answered = true
		e.Answers = append(e.Answers, Answer[T]{r, NoItem, err})
		return effects
	}

	if b == nil {
		b = k.bucketFor(a.Key, e)
	}
	if b.isIdle() {
		l.occupy(b, a.Resource)
	}
	l.lastID++
	l.pending++
	r.id = l.lastID
	if !r.Deadline.IsZero() {
		l.soonest = instant.Sooner(l.soonest, r.Deadline)
	}
	b.resource.enter(r, e)
	if joins != nil {
		b.lastArrival = r.Admitted
		l.mode.join(joins, r, e)
	} else {
		l.gather(b, r, a.Lag, e)
	}
	return effects
}

func (k *Keyed[K, T]) refusal(priority messages.Priority, a *Arrival[K], needsPermit bool) error {
	l := k.Ledger
	// The last tenths of the queue are kept for the higher priorities.
	reservedTenths := [...]int{3, 1, 0}[priority-messages.Low]
	switch {
	case a.Invalid != nil:
		return a.Invalid
	case l.phase == closed, l.phase == draining && !a.FromAdmittedWork:
		return messages.ErrClosed
	case a.Refusal != nil && needsPermit:
		return a.Refusal
	case l.pending >= l.cfg.MaxPending-l.cfg.MaxPending/10*reservedTenths:
		return ErrQueueFull
	}
	return nil
}

// bucketFor gives key an idle bucket, which remembers nothing of its old key, or
// else a new one. So however many keys pass through, there are no more buckets
// than keys that were pending at once. It takes the bucket that was used last,
// so that any surplus stays idle and stops.
func (k *Keyed[K, T]) bucketFor(key K, e *Effects[T]) *Bucket[T] {
	b := k.Ledger.idle.Back()
	if b != nil {
		b.keys.forget(b)
	} else {
		b = k.Ledger.newBucket(k, e)
	}
	b.key, k.byKey[key] = key, b
	return b
}

// keyIndex is a Keyed, as a bucket sees it.
type keyIndex[T any] interface{ forget(*Bucket[T]) }

func (k *Keyed[K, T]) forget(b *Bucket[T]) {
	key, _ := b.key.(K) // it fails for a nil interface, which is the zero K
	delete(k.byKey, key)
}
