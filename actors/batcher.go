package actors

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice-actors/sluice/internal/ledger"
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
	ledger   *ledger.Ledger[caller[In, Out]]
	keyed    keyed[In, Out]
	quota    *supervisor.Quota // nil with QuotaOf
	onOrphan func(In, Out)
	overseer overseer[In, Out]

	spares   sync.Pool    // of requests for Do, each with its channel
	hooks    atomic.Int64 // OnOrphan hooks that are running
	released sync.Once
}

// caller is what the ledger keeps for us with each request.
type caller[In, Out any] struct {
	ctx   context.Context
	in    In
	quota *supervisor.Quota

	reply   chan messages.Result[Out] // takes the answer if the caller is in Do,
	promise *messages.Promise[Out]    // and otherwise this does
}

type (
	request[In, Out any] = ledger.Request[caller[In, Out]]
	job[In, Out any]     = ledger.Job[caller[In, Out]]
	effects[In, Out any] = ledger.Effects[caller[In, Out]]
)

// NewBatcher adds a batcher to sys. Its error names the option at fault.
func NewBatcher[K comparable, In, Out any](sys *System, opts Options[K, In, Out]) (*Batcher[In, Out], error) {
	b, err := newBatcher(sys, opts)
	if err != nil {
		return nil, fmt.Errorf("actors: batcher %q: %w", opts.Name, err)
	}
	return b, nil
}

// batchers counts those that were ever made, to give each its own range of
// request ids: a quota tells requests apart across batchers.
var batchers atomic.Uint64

const idsPerBatcher = 1 << 40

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
	_, settings.rules.Transport = any(*new(In)).(permit.Targeted)
	settings.rules.LastID = batchers.Add(1) * idsPerBatcher

	requests := ledger.New[K, caller[In, Out]](settings.rules)
	b := &Batcher[In, Out]{settings: settings, system: sys, ledger: &requests.Ledger, quota: opts.Quota, onOrphan: opts.OnOrphan}
	b.keyed = &keyedBy[K, In, Out]{batcher: b, opts: opts, ledger: requests}
	err = sys.add(b.name, b, func() {
		b.metrics = sys.metrics.Batcher(b.name)
		b.overseer.start(sys.runtime)
		if b.quota != nil {
			sys.quotas.use(b.quota)
		}
	})
	if err != nil {
		return nil, err
	}
	return b, nil
}

// target returns where the next call for in goes.
func (b *Batcher[In, Out]) target(in In) permit.Target {
	if b.rules.Transport {
		if targeted, ok := any(in).(permit.Targeted); ok {
			return targeted.Target()
		}
	}
	return permit.Target{Route: b.name}
}

// paused has the executors look at the jobs whose deadlines fall before until.
func (b *Batcher[In, Out]) paused(quota *supervisor.Quota, until time.Time) {
	if b.quota == nil || b.quota == quota {
		for _, wake := range b.ledger.Threatened(until) {
			wake.Actor.Post(threatened[In, Out]{wake.Job, quota})
		}
	}
}

func (b *Batcher[In, Out]) state() metrics.BatcherState {
	return metrics.BatcherState{Name: b.name, Stats: b.ledger.Stats(time.Now())}
}
