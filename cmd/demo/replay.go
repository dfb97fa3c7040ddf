package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"

	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

// waits are the times of a replay that are not the simulator's.
type waits struct {
	// A launch that fails is requeued after firstRequeue, doubling to lastRequeue.
	firstRequeue, lastRequeue  time.Duration
	registerAgain, deleteAgain time.Duration
	// rest comes before the sweep. It is longer than instancesFreshFor, so that
	// the sweep finds nothing in memory.
	rest                        time.Duration
	freshFor, instancesFreshFor time.Duration
}

// shortWaits are a tenth of the provider's or less.
var shortWaits = waits{
	firstRequeue: 100 * time.Millisecond, lastRequeue: 6 * time.Second, registerAgain: time.Second, deleteAgain: 500 * time.Millisecond,
	rest: 2500 * time.Millisecond, freshFor: 30 * time.Second, instancesFreshFor: 2 * time.Second,
}

const (
	balancerWorkers  = 10 // the provider's reconciles of pool members at one time
	poolsInABalancer = 10 // IBM's quota
	// mostFailures ends the requeues of a node, which the provider would go on
	// with, so that a replay always ends. Waiting for its turn does not count.
	mostFailures = 10
)

// phase is one stage in the life of every node.
type phase struct {
	name    string
	call    func(*provider, context.Context, *machine) error
	workers int // how many nodes are in a call at one time; 0 for all
	// again returns the wait before a node's next try. Nil means that there is none.
	again func(w waits, tries int) time.Duration
}

const sweep = "sweep"

var phases = []phase{
	{"launch", (*provider).launch, 0, func(w waits, tries int) time.Duration { return min(w.firstRequeue<<min(tries-1, 16), w.lastRequeue) }},
	{"registration", (*provider).register, balancerWorkers, func(w waits, _ int) time.Duration { return w.registerAgain }},
	{sweep, (*provider).look, 1, nil},
	{"deregistration", (*provider).deregister, balancerWorkers, nil},
	{"deletion", (*provider).terminate, 0, func(w waits, _ int) time.Duration { return w.deleteAgain }},
}

// phaseOutcome is a row of a replay's table, and of its JSON.
type phaseOutcome struct {
	Phase        string  `json:"phase"`
	Nodes        int     `json:"nodes"`
	Failed       int     `json:"failed"`
	APICalls     int     `json:"api_calls"`
	CallsPerNode float64 `json:"calls_per_node"`
	Throttled    int     `json:"throttled"`
	Seconds      float64 `json:"seconds"`
}

// replay takes the nodes of a run through the provider's phases.
type replay struct {
	run      *run
	provider *provider
	waits    waits
	machines []*machine

	outage   outage
	sweeping atomic.Pointer[sweepTrouble] // nil outside the sweep

	calls, throttled int // that earlier phases made
}

// sweepTrouble is what --outage and --broken do to a replay. They strike its
// sweep, where a failed call costs a node.
type sweepTrouble struct {
	started time.Time
	broken  map[string]bool // by path
}

// newReplay gives r a simulator and a provider, which is attached if r is named
// "sluice". Each API has an address of its own, as IBM's have.
func newReplay(s *session, r *run, cfg cloud, w waits, setup sluiceSetup) (_ *replay, err error) {
	p := &replay{run: r, waits: w, outage: cfg.outage}
	cfg.Fault, cfg.Identities = p.fault, map[string]string{"vpc": vpcKey, "cloud": cloudKey}
	if r.sim, err = ibmsim.New(cfg.Config); err != nil {
		return nil, err
	}
	if p.machines, err = furnish(r.sim, r.requests, cfg.Seed); err != nil {
		return nil, err
	}
	r.cfg, r.endpoint, r.sender = &cfg.Config, &endpoint{}, bare{}
	var h hosts
	for _, url := range []*string{&h.iam, &h.vpc, &h.resourceManager} {
		if *url, r.endpoint.transport, err = s.network(s, r.sim); err != nil {
			return nil, err
		}
	}
	h.vpc += "/v1"

	attach := func(*core.BaseService) error { return nil }
	if r.name == "sluice" {
		sluice, err := newSluiced(ibmexec.Config{FreshFor: w.freshFor, InstancesFreshFor: w.instancesFreshFor}, setup)
		if err != nil {
			return nil, err
		}
		s.drainAtEnd(sluice)
		r.sender, attach = sluice, sluice.client.Attach
	}
	r.steps, r.play = len(phases), func(ctx context.Context) {
		for _, phase := range phases {
			p.play(ctx, phase)
		}
	}
	p.provider, err = newProvider(h, r.endpoint, attach)
	return p, err
}

// furnish tells a simulator what exists, and returns the nodes that are to come.
func furnish(sim *ibmsim.Sim, nodes int, seed uint64) ([]*machine, error) {
	pools := make([]string, poolsInABalancer)
	for i := range pools {
		pools[i] = fmt.Sprint("pool-", i)
	}
	machines := make([]*machine, nodes)
	for i := range machines {
		pool := i / poolSize
		machines[i] = &machine{
			name: fmt.Sprint("node-", i), balancer: fmt.Sprint("lb-", pool/len(pools)), pool: pools[pool%len(pools)],
			random: rand.New(rand.NewPCG(seed, uint64(i))),
		}
		if i%(poolSize*len(pools)) == 0 {
			sim.AddLoadBalancer(machines[i].balancer, pools...)
		}
	}
	return machines, sim.SetAccount(ibmsim.Account{
		VPCs: []ibmsim.Resource{{ID: vpcID}}, Subnets: []ibmsim.Subnet{{ID: subnetID}}, Images: []ibmsim.Resource{{ID: imageID}},
		SecurityGroups: []ibmsim.Resource{}, ResourceGroups: []ibmsim.Resource{{ID: "rg-1", Name: resourceGroup}},
	})
}

// bare is the sender of a provider without Sluice, which has nothing to show or to drain.
type bare struct{}

func (bare) gauges() gauges        { return gauges{} }
func (bare) drain(context.Context) {}

func (p *replay) fault(r *http.Request) (fault ibmsim.Fault) {
	switch trouble := p.sweeping.Load(); {
	case trouble == nil || isTokenCall(r):
	case p.outage.covers(time.Since(trouble.started)):
		fault.Status = http.StatusServiceUnavailable
	case trouble.broken[r.URL.Path]:
		fault.Status = http.StatusInternalServerError
	}
	return fault
}

// play takes each node through a phase, and adds its outcome to the run's. A
// node that was not launched has no later phases, and none begins after an interrupt.
func (p *replay) play(ctx context.Context, ph phase) {
	broken := map[string]bool{}
	if ph.name == sweep {
		sleep(ctx, p.waits.rest)
		for i, m := range p.machines {
			broken["/v1/instances/"+m.id] = isBroken(i, p.run.broken, len(p.machines))
		}
		p.sweeping.Store(&sweepTrouble{time.Now(), broken})
		defer p.sweeping.Store(nil)
	}
	if p.run.interrupted.Load() || len(p.machines) == 0 {
		return
	}

	var (
		nodes   sync.WaitGroup
		failed  atomic.Int64
		started = time.Now()
		workers = make(chan struct{}, cmp.Or(ph.workers, len(p.machines)))
	)
	for _, m := range p.machines {
		workers <- struct{}{} // here, so that the nodes have their first tries in order
		nodes.Go(func() {
			err := p.reconcile(ctx, ph, m, workers)
			if err != nil {
				failed.Add(1)
			}
			p.run.finish(err, broken["/v1/instances/"+m.id])
		})
	}
	nodes.Wait()

	calls, throttled := int(p.run.endpoint.calls.Load()), int(p.run.endpoint.throttled.Load())
	p.run.addPhase(phaseOutcome{
		Phase: ph.name, Nodes: len(p.machines), Failed: int(failed.Load()), Seconds: toSeconds(time.Since(started)),
		APICalls: calls - p.calls, CallsPerNode: float64(calls-p.calls) / float64(len(p.machines)), Throttled: throttled - p.throttled,
	})
	p.calls, p.throttled = calls, throttled
	p.machines = slices.DeleteFunc(p.machines, func(m *machine) bool { return m.id == "" })
}

// reconcile tries and requeues as a controller does. It starts with a place among
// the workers, and holds one only during a try.
func (p *replay) reconcile(ctx context.Context, ph phase, m *machine, workers chan struct{}) error {
	for tries, failures := 1, 0; ; tries++ {
		err := ph.call(p.provider, ctx, m)
		<-workers
		if !mustWait(err) {
			failures++
		}
		if err == nil || ph.again == nil || failures == mostFailures {
			return err
		}
		wait := ph.again(p.waits, tries)
		if !errors.Is(err, errStillThere) {
			// Nodes that failed together would otherwise come back at the very same
			// instant, and fail more often than real reconciles do.
			wait = wait/2 + time.Duration(m.random.Int64N(int64(wait)))
		}
		if !sleep(ctx, wait) {
			return err
		}
		workers <- struct{}{}
	}
}

// mustWait reports whether err is a refusal, a lock, or a deletion under way.
func mustWait(err error) bool {
	answer, ok := errors.AsType[*answerError](err)
	return errors.Is(err, errStillThere) || ok && (answer.refused || answer.status == http.StatusConflict)
}
