package main

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"time"

	"github.com/IBM/platform-services-go-sdk/globalcatalogv1"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/actors/flow"
	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

// sluiceSetup is what the sluice strategy takes from the command line.
type sluiceSetup struct {
	registry *prometheus.Registry
	logger   *slog.Logger
	store    supervisor.Store
	chaos    bool
}

// sluiced is the strategy that goes through Sluice, which is told nothing about
// the limit.
type sluiced struct {
	sys      *actors.System
	client   *ibmexec.Client
	registry *prometheus.Registry
}

func newSluiced(e *endpoint, setup sluiceSetup) (*sluiced, error) {
	sys, err := actors.NewSystem(actors.Config{Registerer: setup.registry, Logger: setup.logger})
	if err != nil {
		return nil, err
	}
	cfg := ibmexec.Config{
		Authenticator: e.auth, VPCURL: e.vpcURL(), CatalogURL: e.catalogURL(), Base: e,
		MergeMembers: true, PollInterval: pollInterval, Quota: supervisor.QuotaConfig{Store: setup.store},
	}
	if setup.chaos { // whose outages are as short as its locks and boots
		cfg.Quota.BreakerCooldown = 4 * time.Second
	}
	client, err := ibmexec.New(sys, cfg)
	return &sluiced{sys, client, setup.registry}, err
}

// call runs a typed call as a step. As a controller would requeue, it comes back
// later if the circuit is open, unless that could do the work twice.
func call[T any](ctx context.Context, start func() *messages.Future[T], id func(T) string) step {
	done := flow.Then(ctx, start(), func(_ context.Context, value T) step { return messages.Resolved(id(value), nil) })
	return flow.Recover(ctx, done, func(ctx context.Context, err error) step {
		if !errors.Is(err, messages.ErrCircuitOpen) || errors.Is(err, messages.ErrOutcomeUnknown) {
			return messages.Resolved("", err)
		}
		return flow.Then(ctx, flow.Delay(ctx, time.Second), func(ctx context.Context, _ struct{}) step { return call(ctx, start, id) })
	})
}

func noID[T any](T) string                         { return "" }
func instanceID(instance *ibmexec.Instance) string { return instance.ID }

func (s *sluiced) price(ctx context.Context, n node) step {
	return call(ctx, func() *messages.Future[*globalcatalogv1.PricingGet] {
		return s.client.GetPricing(ctx, n.Profile.Name, region)
	}, noID)
}

func (s *sluiced) create(ctx context.Context, n node) step {
	return call(ctx, func() *messages.Future[*ibmexec.Instance] { return s.client.CreateInstance(ctx, n) }, instanceID)
}

func (s *sluiced) waitUntilRunning(ctx context.Context, id string) step {
	return call(ctx, func() *messages.Future[*ibmexec.Instance] { return s.client.WaitForInstance(ctx, id) }, instanceID)
}

func (s *sluiced) join(ctx context.Context, n node, id string) step {
	member := ibmexec.Member{Target: ibmexec.Target{ID: id}, Port: 80}
	return call(ctx, func() *messages.Future[*ibmexec.Member] {
		return s.client.AddPoolMember(ctx, n.balancer, poolID, member)
	}, noID)
}

func (s *sluiced) updatePool(ctx context.Context, n node) step {
	return call(ctx, func() *messages.Future[*ibmexec.Pool] { return s.client.UpdatePool(ctx, n.balancer, poolID, n.patch) }, noID)
}

// gauges reads the same metrics that an operator would.
func (s *sluiced) gauges() (g gauges) {
	families, _ := s.registry.Gather() // what it could gather is enough to draw
	for _, family := range families {
		for _, m := range family.GetMetric() {
			switch strings.TrimPrefix(family.GetName(), "sluice_") {
			case "quota_rate":
				g.rate = m.GetGauge().GetValue()
			case "batcher_queue_depth":
				g.queued += int(m.GetGauge().GetValue())
			case "batcher_buckets":
				g.buckets += int(m.GetGauge().GetValue())
			case "batcher_batch_size":
				g.batches += float64(m.GetHistogram().GetSampleCount())
				g.items += m.GetHistogram().GetSampleSum()
			}
		}
	}
	return g
}

// drain leaves the error to the requests that were cut short, which have it too.
func (s *sluiced) drain(ctx context.Context) { _ = s.sys.Close(ctx) }
