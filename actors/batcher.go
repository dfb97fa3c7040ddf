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
	"github.com/sluice-actors/sluice/supervisor"
)

// Batcher groups, paces and retries one kind of request. Most callers want
// [Batcher.Do]. It is safe for concurrent use.
type Batcher[In, Out any] struct {
	core     *batcher
	admitter admitter[In, Out]
	// spares has requests for Do, each with its channel. It takes 20% off the time of
	// Do in test/bench with one key, and 30% with 16.
	spares sync.Pool
}

// batcher is all of a Batcher that does not depend on its types. Only admission
// and the handler do, so the actors are compiled once and not for each batcher.
type batcher struct {
	settings
	system   *System
	metrics  metrics.Batcher
	ledger   *ledger.Ledger[caller]
	handler  handler
	noValues values            // for answers that no call gave
	quota    *supervisor.Quota // nil with QuotaOf
	overseer overseer
	runQueue runQueue

	closing  atomic.Bool
	hooks    runningHooks
	released sync.Once
}

// caller is what the ledger keeps for us with each request.
type caller struct {
	ctx        context.Context
	quota      *supervisor.Quota
	targeted   permit.Targeted // nil unless it comes from a transport
	outer      *nesting        // the call whose handler waits for it, or nil
	generation int             // see mostGenerations
	typed      any             // its *request[In, Out]
}

type (
	entry   = ledger.Request[caller]
	job     = ledger.Job[caller]
	effects = ledger.Effects[caller]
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

	requests, handler := ledger.New[K, caller](settings.rules), &typedHandler[K, In, Out]{opts}
	b := &batcher{
		settings: settings, system: sys, ledger: requests.Ledger, quota: opts.Quota,
		handler: handler, noValues: &typedValues[In, Out]{},
	}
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
	return &Batcher[In, Out]{core: b, admitter: &keyedAdmitter[K, In, Out]{b, opts, requests}}, nil
}

// target returns where the next call for c goes.
func (b *batcher) target(c *caller) permit.Target {
	if c.targeted != nil {
		return c.targeted.Target()
	}
	return permit.Target{Route: b.name}
}

// paused has the executors look at the jobs whose deadlines fall before until.
func (b *batcher) paused(quota *supervisor.Quota, until time.Time) {
	if b.quota == nil || b.quota == quota {
		for _, wake := range b.ledger.Threatened(until) {
			wake.Actor.(*bucket).executor.PostUserMessage(threatened{wake.Job, quota})
		}
	}
}

func (b *batcher) state() metrics.BatcherState {
	return metrics.BatcherState{Name: b.name, Stats: b.ledger.Stats(time.Now())}
}
