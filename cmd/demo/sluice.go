package main

import (
	"context"
	"log/slog"
	"strings"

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
}

// sluiced is the strategy that goes through Sluice, which is told nothing about
// the limit.
type sluiced struct {
	sys      *actors.System
	client   *ibmexec.Client
	registry *prometheus.Registry
}

func newSluiced(cfg ibmexec.Config, setup sluiceSetup) (*sluiced, error) {
	sys, err := actors.NewSystem(actors.Config{Registerer: setup.registry, Logger: setup.logger})
	if err != nil {
		return nil, err
	}
	cfg.MergeMembers, cfg.PollInterval, cfg.Quota.Store = true, pollInterval, setup.store
	client, err := ibmexec.New(sys, cfg)
	return &sluiced{sys, client, setup.registry}, err
}

// asStep turns the future of a typed call into a step.
func asStep[T any](ctx context.Context, call *messages.Future[T], id func(T) string) step {
	return flow.Then(ctx, call, func(_ context.Context, value T) step { return messages.Resolved(id(value), nil) })
}

func noID[T any](T) string                         { return "" }
func instanceID(instance *ibmexec.Instance) string { return instance.ID }

func (s *sluiced) price(ctx context.Context, n node) step {
	return asStep(ctx, s.client.GetPricing(ctx, n.Profile.Name, region), noID)
}

func (s *sluiced) create(ctx context.Context, n node) step {
	return asStep(ctx, s.client.CreateInstance(ctx, n), instanceID)
}

func (s *sluiced) waitUntilRunning(ctx context.Context, id string) step {
	return asStep(ctx, s.client.WaitForInstance(ctx, id), instanceID)
}

func (s *sluiced) join(ctx context.Context, n node, id string) step {
	return asStep(ctx, s.client.AddPoolMember(ctx, n.balancer, poolID, ibmexec.Member{Target: ibmexec.Target{ID: id}, Port: 80}), noID)
}

func (s *sluiced) updatePool(ctx context.Context, n node) step {
	return asStep(ctx, s.client.UpdatePool(ctx, n.balancer, poolID, n.patch), noID)
}

// gauges reads the same metrics that an operator would, and the quotas' snapshots.
func (s *sluiced) gauges() (g gauges) {
	quotas := s.client.Quotas()
	g.beliefs = beliefsOf(quotas)
	for _, q := range quotas {
		g.rate += q.Rate
	}
	families, _ := s.registry.Gather() // what it could gather is enough to draw
	for _, family := range families {
		for _, m := range family.GetMetric() {
			switch strings.TrimPrefix(family.GetName(), "sluice_") {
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
