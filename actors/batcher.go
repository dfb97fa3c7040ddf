package actors

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/sluice-actors/sluice/internal/list"
	"github.com/sluice-actors/sluice/internal/metrics"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

// Batcher groups, paces and retries one kind of request. Most callers want
// [Batcher.Do]. It is safe for concurrent use.
type Batcher[In, Out any] struct {
	settings
	system   *System
	metrics  metrics.Batcher
	router   router[In, Out]
	onOrphan func(In, Out)
	overseer *actor.PID
	started  time.Time
	targeted bool
	spares   sync.Pool // of requests for Do, each with its channel

	_ [64]byte // keeps what every core reads off the cache line of the lock

	// mu guards the books: which requests are unanswered, and in what state.
	// They are kept here, and not in an actor, so that no crash, stop or lost
	// mailbox can take a request with it. See ledger.go.
	mu        sync.Mutex
	pending   int
	closing   bool
	soonest   time.Time // no pending request has an earlier deadline
	buckets   map[*actor.PID]*bucket[In, Out]
	vacant    list.List[*bucket[In, Out]]
	calls     map[*call[In, Out]]struct{}
	resources map[string]*resource[In, Out]
	quotas    map[*supervisor.Quota]struct{}
	sizer     sizer
	running   int // actors, calls and hooks that Close waits for

	quiet   chan struct{} // closed once closing and nothing is running
	release sync.Once
}

// NewBatcher adds a batcher to sys. Its error names the option at fault.
func NewBatcher[K comparable, In, Out any](sys *System, opts Options[K, In, Out]) (*Batcher[In, Out], error) {
	b, err := newBatcher(sys, opts)
	if err != nil {
		return nil, fmt.Errorf("actors: batcher %q: %w", opts.Name, err)
	}
	return b, nil
}

func newBatcher[K comparable, In, Out any](sys *System, opts Options[K, In, Out]) (*Batcher[In, Out], error) {
	if sys == nil || sys.runtime == nil {
		return nil, errors.New("the System must come from NewSystem")
	}
	settings, err := opts.settings()
	if err != nil {
		return nil, err
	}
	if opts.Quota == nil && opts.QuotaOf == nil {
		if opts.Quota, err = supervisor.NewQuota(supervisor.QuotaConfig{Name: settings.name, MaxInFlight: opts.MaxInFlight}); err != nil {
			return nil, err
		}
	}
	if opts.Quota != nil && opts.Quota.Gate() == nil {
		return nil, errors.New("the Quota must come from supervisor.NewQuota")
	}
	b := &Batcher[In, Out]{
		settings:  settings,
		system:    sys,
		started:   time.Now(),
		onOrphan:  opts.OnOrphan,
		buckets:   map[*actor.PID]*bucket[In, Out]{},
		calls:     map[*call[In, Out]]struct{}{},
		resources: map[string]*resource[In, Out]{},
		quotas:    map[*supervisor.Quota]struct{}{},
		sizer:     sizer{target: opts.TargetLatency, most: settings.maxItems, limit: settings.maxItems},
		quiet:     make(chan struct{}),
	}
	_, b.targeted = any(*new(In)).(permit.Targeted)
	b.router = &keyed[K, In, Out]{batcher: b, opts: opts, byKey: map[K]*bucket[In, Out]{}}
	err = sys.enrol(b.name, b, func() {
		b.metrics = sys.metrics.Batcher(b.name)
		registry := sys.runtime.ProcessRegistry
		b.overseer, _ = registry.Add(overseer[In, Out]{b}, "sluice"+registry.NextId())
	})
	if err != nil {
		return nil, err
	}
	if opts.Quota != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.use(opts.Quota)
	}
	return b, nil
}

var errNilContext = errors.New("actors: the context is nil")

// Do submits a request and waits for its answer.
//
// If ctx ends first, Do returns at once with an error that matches ctx.Err().
// It matches messages.ErrOutcomeUnknown too if a Batch or Each call was
// carrying the request.
func (b *Batcher[In, Out]) Do(ctx context.Context, in In) (Out, error) {
	if ctx == nil {
		var zero Out
		return zero, errNilContext
	}
	r, ok := b.spares.Get().(*request[In, Out])
	if !ok {
		r = &request[In, Out]{reply: make(chan messages.Result[Out], 1)}
	}
	b.submit(ctx, r, in)
	var result messages.Result[Out]
	select {
	case result = <-r.reply:
	case <-ctx.Done():
		b.dismiss(r, ctx.Err())
		result = <-r.reply
	}
	// Once a call has carried a request to success, nothing looks at it again.
	// After any other end, a window, a job or a message may still point at it.
	if carried := result.Err == nil && b.mode != modeShare; carried {
		*r = request[In, Out]{reply: r.reply}
		b.spares.Put(r)
	} else {
		b.spares.Put(&request[In, Out]{reply: r.reply})
	}
	return result.Value, result.Err
}

// DoAll submits a request for each of ins, and waits for all the answers,
// which it returns in the same order.
func (b *Batcher[In, Out]) DoAll(ctx context.Context, ins []In) []messages.Result[Out] {
	results := make([]messages.Result[Out], len(ins))
	if ctx == nil {
		for i := range results {
			results[i].Err = errNilContext
		}
		return results
	}
	requests, promises := make([]request[In, Out], len(ins)), make([]messages.Promise[Out], len(ins))
	for i, in := range ins {
		requests[i].promise = &promises[i]
		b.submit(ctx, &requests[i], in)
	}
	for i := range requests {
		future := promises[i].Future()
		if _, err := future.Await(ctx); err != nil && ctx.Err() != nil {
			b.dismiss(&requests[i], ctx.Err())
		}
		results[i].Value, results[i].Err = future.Await(context.Background())
	}
	return results
}

// Submit is Do without the wait: it returns the future of the answer, and
// never blocks. Ending ctx withdraws the request.
func (b *Batcher[In, Out]) Submit(ctx context.Context, in In) *messages.Future[Out] {
	if ctx == nil {
		var zero Out
		return messages.Resolved(zero, errNilContext)
	}
	r := &request[In, Out]{promise: new(messages.Promise[Out])}
	future := r.promise.Future()
	if ctx.Done() != nil {
		r.promise.Bind(ctx)
	}
	b.submit(ctx, r, in)
	if ctx.Done() != nil && r.bucket != nil {
		stop := context.AfterFunc(ctx, func() { b.dismiss(r, ctx.Err()) })
		future.Notify(func(Out, error) { stop() })
	}
	return future
}

// moment is a time, as its distance from the start of a batcher. It is a third
// the size of a time.Time, and takes one reading of the clock instead of two.
type moment = time.Duration

func (b *Batcher[In, Out]) now() moment { return time.Since(b.started) }

// use makes the System report on quota. It needs b.mu.
func (b *Batcher[In, Out]) use(quota *supervisor.Quota) {
	if _, known := b.quotas[quota]; !known && !b.closing {
		b.quotas[quota] = struct{}{}
		b.system.watch(quota)
	}
}

func (b *Batcher[In, Out]) state() metrics.BatcherState {
	b.mu.Lock()
	defer b.mu.Unlock()
	state := metrics.BatcherState{Name: b.name, InFlight: len(b.calls), Buckets: len(b.buckets)}
	now := b.now()
	for _, k := range b.buckets {
		for r := range k.ledger.All() {
			if r.answered {
				continue
			}
			state.Oldest = max(state.Oldest, now-r.admitted)
			if !r.inCall() {
				state.Queued[r.class.Priority-messages.Low]++
			}
		}
	}
	return state
}
