package main

import (
	"context"
	"crypto/rand"
	"fmt"
	mathrand "math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/actors/flow"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/messages"
)

const (
	region       = "us-south"
	poolID       = "pool"
	poolSize     = 50 // IBM's quota
	profiles     = 20
	pollInterval = time.Second
)

// node is the subject of one request.
type node struct {
	Name    string `json:"name,omitempty"`
	Zone    named  `json:"zone"`
	Profile named  `json:"profile"`
	// UserData tells the bodies of creates apart, so that the simulator can see
	// one that took effect twice.
	UserData string `json:"user_data"`

	balancer string
	patch    map[string]string
}

type named struct {
	Name string `json:"name"`
}

// workload makes the nodes of one run, whose names no other run has.
type workload struct {
	run    string
	random *mathrand.Rand
}

func newWorkload(seed uint64) workload {
	return workload{strings.ToLower(rand.Text()[:8]), mathrand.New(mathrand.NewPCG(seed, 0))}
}

func (w workload) node(i int) node {
	name := fmt.Sprintf("node-%s-%d", w.run, i)
	return node{
		Name: name, UserData: name,
		Zone:     named{fmt.Sprintf("%s-%d", region, 1+w.random.IntN(3))},
		Profile:  named{fmt.Sprint("profile-", i%profiles)},
		balancer: fmt.Sprintf("lb-%s-%d", w.run, i/poolSize),
		patch:    map[string]string{"algorithm": []string{"round_robin", "least_connections"}[w.random.IntN(2)]},
	}
}

// step is the future of one call. Its value is the instance's id, if any.
type step = *messages.Future[string]

// strategy is a way to call the API.
type strategy interface {
	price(ctx context.Context, n node) step
	create(ctx context.Context, n node) step
	waitUntilRunning(ctx context.Context, id string) step
	join(ctx context.Context, n node, id string) step
	updatePool(ctx context.Context, n node) step
	sender
}

// sender is what a run needs of a strategy.
type sender interface {
	gauges() gauges
	// drain finishes what it can until ctx ends.
	drain(ctx context.Context)
}

// gauges are what a strategy shows of its insides.
type gauges struct {
	rate            float64 // at which it lets calls go
	beliefs         []belief
	queued, buckets int
	batches, items  float64 // so far
}

// scenario is a kind of flood.
type scenario struct {
	request func(ctx context.Context, s strategy, n node) step
	// object is the name of what a request's first call is about.
	object func(n *node) *string
	// floor is the earliest finish of n requests that the limits allow.
	floor func(cfg ibmsim.Config, n int) time.Duration
}

// prepare makes r a flood of this kind.
func (c scenario) prepare(s *session, r *run, cfg cloud, url string, setup sluiceSetup) error {
	strategy, err := r.connect(s, cfg, url, setup)
	r.play = func(ctx context.Context) { c.flood(ctx, r, strategy, newWorkload(cfg.Seed)) }
	if url == "" {
		r.floor = new(c.floor(cfg.Config, r.requests-r.broken))
	}
	return err
}

// flood makes all the requests of r at once, and returns when all have ended.
func (c scenario) flood(ctx context.Context, r *run, s strategy, work workload) {
	var open sync.WaitGroup
	open.Add(r.requests)
	for i := range r.requests {
		n, broken := work.node(i), isBroken(i, r.broken, r.requests)
		if object := c.object(&n); broken {
			*object = brokenPrefix + *object
		}
		c.request(ctx, s, n).Notify(func(_ string, err error) {
			r.finish(err, broken)
			open.Done()
		})
	}
	open.Wait()
}

var scenarios = map[string]scenario{
	"create": {
		request: func(ctx context.Context, s strategy, n node) step { return s.create(ctx, n) },
		object:  func(n *node) *string { return &n.Name },
		floor: func(cfg ibmsim.Config, n int) time.Duration {
			return cfg.Floor(map[string]int{"create_instance": n}, 0)
		},
	},
	"pricing": {
		request: func(ctx context.Context, s strategy, n node) step { return s.price(ctx, n) },
		object:  func(n *node) *string { return &n.Profile.Name },
		floor: func(cfg ibmsim.Config, n int) time.Duration {
			return cfg.Floor(map[string]int{"get_pricing": min(n, profiles)}, 0)
		},
	},
	"pool": {
		request: func(ctx context.Context, s strategy, n node) step { return s.updatePool(ctx, n) },
		object:  func(n *node) *string { return &n.balancer },
		floor: func(cfg ibmsim.Config, n int) time.Duration {
			return cfg.Floor(map[string]int{"update_load_balancer_pool": (n + poolSize - 1) / poolSize}, 0)
		},
	},
	"scale-up": {request: scaleUp, object: func(n *node) *string { return &n.Profile.Name }, floor: scaleUpFloor},
}

// scaleUpFloor is the last create, its boot, one look at it and one write to its
// pool. Where latencies vary, the look and the write may take next to no time.
func scaleUpFloor(cfg ibmsim.Config, n int) time.Duration {
	calls := map[string]int{"get_pricing": min(n, profiles), "create_instance": n}
	created := cfg.Floor(calls, 0)
	if cfg.Spread == 0 {
		return created + cfg.BootTime + cfg.Latency
	}
	cfg.Latency = 0
	return max(created, cfg.Floor(calls, 0)+cfg.BootTime)
}

func scaleUp(ctx context.Context, s strategy, n node) step {
	priced := s.price(ctx, n)
	created := flow.Then(ctx, priced, func(ctx context.Context, _ string) step { return s.create(ctx, n) })
	running := flow.Then(ctx, created, s.waitUntilRunning)
	return flow.Then(ctx, running, func(ctx context.Context, id string) step { return s.join(ctx, n, id) })
}
