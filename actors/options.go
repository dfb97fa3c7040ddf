package actors

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"
	"unicode/utf8"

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
	// or "" means that calls run concurrently.
	Resource func(K) string

	// A window closes when no request has come for IdleTimeout (default 35 ms),
	// when it has been open for MaxTimeout (default 1 s), or when it holds
	// MaxItems (default 500). A timeout left at zero yields to the other.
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
	// messages.ErrOutcomeUnknown.
	AttemptTimeout time.Duration
	// Strategy supervises the executors. The zero value has the defaults.
	Strategy supervisor.Strategy

	// Exactly one handler must be set. It is called concurrently. Its context
	// has the values of the call's oldest request, but not its deadline or
	// cancellation. It marks errors with the wrappers of package messages.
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
	// a goroutine of its own. Close waits for it.
	OnOrphan func(in In, out Out)
}

// mode is which handler a batcher has.
type mode int

const (
	modeBatch mode = iota
	modeEach
	modeShare
)

// settings are the Options that do not depend on their types.
type settings struct {
	name                    string
	mode                    mode
	idleTimeout, maxTimeout time.Duration
	linger                  time.Duration // the quiet spell after which a bucket stops
	maxItems, maxPending    int
	eager                   bool
	attemptTimeout          time.Duration
	strategy                supervisor.Strategy
}

// settings fills in the defaults and rejects nonsense.
func (o *Options[K, In, Out]) settings() (settings, error) {
	s := settings{
		name:           cmp.Or(o.Name, "default"),
		maxTimeout:     cmp.Or(o.MaxTimeout, max(time.Second, o.IdleTimeout)),
		maxItems:       cmp.Or(o.MaxItems, 500),
		maxPending:     cmp.Or(o.MaxPending, 100_000),
		eager:          o.Eager,
		attemptTimeout: cmp.Or(o.AttemptTimeout, 30*time.Second),
		strategy:       o.Strategy,
	}
	s.idleTimeout = cmp.Or(o.IdleTimeout, min(35*time.Millisecond, s.maxTimeout))
	s.linger = 5 * min(s.maxTimeout, 6*time.Second)

	handlers := 0
	for m, set := range [...]bool{modeBatch: o.Batch != nil, modeEach: o.Each != nil, modeShare: o.Share != nil} {
		if set {
			s.mode = mode(m)
			handlers++
		}
	}
	err := cmp.Or(
		notNegative("IdleTimeout", o.IdleTimeout), notNegative("MaxTimeout", o.MaxTimeout),
		notNegative("MaxItems", o.MaxItems), notNegative("MaxPending", o.MaxPending),
		notNegative("MaxInFlight", o.MaxInFlight), notNegative("AttemptTimeout", o.AttemptTimeout),
		notNegative("TargetLatency", o.TargetLatency), o.Strategy.Validate(),
	)
	switch {
	case err != nil:
	case handlers != 1:
		err = fmt.Errorf("exactly one of Batch, Each and Share must be set, not %d", handlers)
	case !utf8.ValidString(s.name):
		err = errors.New("the Name is not valid UTF-8")
	case s.idleTimeout > s.maxTimeout:
		err = fmt.Errorf("IdleTimeout (%v) is above MaxTimeout (%v)", s.idleTimeout, s.maxTimeout)
	case o.TargetLatency > 0 && s.mode != modeBatch:
		err = errors.New("TargetLatency needs a Batch handler")
	case o.Quota != nil && o.QuotaOf != nil:
		err = errors.New("only one of Quota and QuotaOf may be set")
	case o.MaxInFlight > 0 && (o.Quota != nil || o.QuotaOf != nil):
		err = errors.New("MaxInFlight is for a batcher without a Quota: set it in the QuotaConfig")
	}
	return s, err
}

func notNegative[N int | time.Duration](field string, n N) error {
	if n < 0 {
		return fmt.Errorf("%s is negative (%v)", field, n)
	}
	return nil
}

// admits reports whether a request may join that many pending ones.
func (s *settings) admits(priority messages.Priority, pending int) bool {
	reservedTenths := [...]int{3, 1, 0}[priority-messages.Low]
	return pending < s.maxPending-s.maxPending/10*reservedTenths
}
