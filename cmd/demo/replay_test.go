package main

import (
	"context"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/internal/long"
)

var realWaits = waits{
	firstRequeue: time.Second, lastRequeue: time.Minute, registerAgain: 30 * time.Second, deleteAgain: 5 * time.Second,
	rest: 2 * time.Minute, freshFor: 30 * time.Second, instancesFreshFor: 10 * time.Second,
}

// realCloud has IBM's times, as far as they are known, and a hidden limit of 20 calls a second.
func realCloud() cloud {
	return cloud{Config: ibmsim.Config{
		Limit: ibmsim.Limit{Rate: 20}, Latency: 150 * time.Millisecond, Latencies: map[string]time.Duration{"create_instance": 2 * time.Second},
		BootTime: 30 * time.Second, DeleteTime: 30 * time.Second, LockTime: time.Minute,
	}}
}

// replayed plays the named phases of r, or else all, in virtual time, and returns their outcomes by name.
func replayed(t *testing.T, r *run, cfg cloud, names ...string) map[string]phaseOutcome {
	t.Helper()
	if r.name == "direct" {
		// The SDK holds a mutex while it fetches a token, and virtual time stands
		// still while another authenticator waits for that.
		cfg.Latencies["get_token"] = 0
	}
	synctest.Test(t, func(t *testing.T) {
		s := session{network: inMemory()}
		defer s.end()
		p, err := newReplay(&s, r, cfg, realWaits, sluiceSetup{registry: prometheus.NewRegistry()})
		if err != nil {
			t.Fatal(err)
		}
		for _, phase := range phases {
			if names == nil || slices.Contains(names, phase.name) {
				p.play(t.Context(), phase)
			}
		}
		if left := len(r.sim.Instances()); names == nil && left > 0 {
			t.Errorf("%d instances are left", left)
		}
	})
	byName := map[string]phaseOutcome{}
	for _, o := range r.phases {
		byName[o.Phase] = o
		t.Logf("%-6s %-14s %7.2f calls a node, %5d in all, %4d refused, %3d of %d failed, %6.1f s",
			r.name, o.Phase, o.CallsPerNode, o.APICalls, o.Throttled, o.Failed, o.Nodes, o.Seconds)
	}
	return byName
}

func TestTheReplayMakesTheProvidersCallsInItsOrderUnderItsTwoKeys(t *testing.T) {
	var calls []string
	cfg := realCloud()
	cfg.DeleteTime = 4 * time.Second
	cfg.LockTime = 0
	cfg.Observe = func(c ibmsim.Call) { calls = append(calls, c.Identity+":"+c.Operation) }
	replayed(t, &run{name: "direct", requests: 1}, cfg)
	want := strings.Fields(`cloud:get_token vpc:get_token
		vpc:list_instance_profiles vpc:get_subnet cloud:list_resource_groups vpc:get_vpc cloud:list_resource_groups vpc:list_instance_profiles
		vpc:create_instance vpc:update_instance cloud:get_token cloud:list_quota_definitions vpc:list_instances
		vpc:list_load_balancer_pools vpc:create_load_balancer_pool_member
		vpc:get_instance
		vpc:list_load_balancer_pools vpc:list_load_balancer_pool_members vpc:delete_load_balancer_pool_member
		vpc:delete_instance vpc:get_instance vpc:delete_instance vpc:get_instance`)
	if !slices.Equal(calls, want) {
		t.Errorf("got  %v\nwant %v", calls, want)
	}
}

func TestAttachedALaunchTakesAQuarterOfTheCallsAndASweepAFew(t *testing.T) {
	var (
		mu         sync.Mutex
		identities = map[string]string{} // by operation
	)
	cfg := realCloud()
	cfg.Observe = func(c ibmsim.Call) {
		mu.Lock()
		defer mu.Unlock()
		if c.Operation != "get_token" && !strings.Contains(identities[c.Operation], c.Identity+" ") {
			identities[c.Operation] += c.Identity + " "
		}
	}
	r := &run{name: "sluice", requests: 100}
	got := replayed(t, r, cfg, long.Pick([]string{"launch", sweep}, nil)...)
	if err := r.verdict(); err != nil || got["launch"].CallsPerNode > 2.75 || got[sweep].APICalls > 5 {
		t.Errorf("got %v, and %+v", err, got)
	}
	if tagged := r.sim.Stats().Served["update_instance"]; tagged != 100 {
		t.Errorf("%d nodes were tagged", tagged)
	}
	for operation, identity := range identities {
		if manager := operation == "list_resource_groups" || operation == "list_quota_definitions"; identity != map[bool]string{true: "cloud ", false: "vpc "}[manager] {
			t.Errorf("%s was called as %q", operation, identity)
		}
	}
}

func TestAttachedASweepOfAThousandTakesAFewMoreCalls(t *testing.T) {
	if !long.Enabled {
		t.Skip("it needs the tag long")
	}
	if got := replayed(t, &run{name: "sluice", requests: 1000}, realCloud(), "launch", sweep)[sweep]; got.Nodes != 1000 || got.Failed > 0 || got.APICalls > 15 {
		t.Errorf("got %+v", got)
	}
}

func TestAttachedASweepInTroubleLeavesOutNoHealthyNode(t *testing.T) {
	nodes := long.Pick(10, 100)
	for name, tc := range map[string]struct {
		broken int
		outage outage
	}{
		"one broken instance":             {broken: 1},
		"every other one, from the first": {broken: nodes / 2},
		"a blip from the start":           {outage: outage{0, 3 * time.Second}},
		"a blip after a few calls":        {outage: outage{200 * time.Millisecond, 3 * time.Second}},
	} {
		t.Run(name, func(t *testing.T) {
			sweepOf := func(strategy string) (*run, phaseOutcome) {
				r, cfg := &run{name: strategy, requests: nodes, broken: tc.broken}, realCloud()
				if cfg.outage = tc.outage; strategy == "direct" {
					cfg.Limit.Rate = 0 // which spares it a long launch, and which its sweep stays under
				}
				return r, replayed(t, r, cfg, "launch", sweep)[sweep]
			}
			if _, bare := sweepOf("direct"); bare.Failed == 0 {
				t.Errorf("the trouble did not strike: %+v", bare)
			}
			if r, got := sweepOf("sluice"); got.Nodes != nodes || got.Failed > tc.broken || r.verdict() != nil {
				t.Errorf("got %+v, and %v", got, r.verdict())
			}
		})
	}
}

// TestTheBareProviderGetsThroughByRequeueing logs the figures to compare with.
func TestTheBareProviderGetsThroughByRequeueing(t *testing.T) {
	if !long.Enabled {
		t.Skip("it needs the tag long")
	}
	got := replayed(t, &run{name: "direct", requests: 100}, realCloud())
	if launch := got["launch"]; launch.Failed > 0 || launch.CallsPerNode < 11 || got["registration"].Failed > 0 {
		t.Errorf("got %+v", got)
	}
}

func TestTheProviderScenarioPrintsCallsANodeForEachPhase(t *testing.T) {
	long.Only(t)
	t.Parallel()
	status, stdout, stderr := demo(t.Context(), "flood --scenario provider --requests 2 --broken 1 --limit 0 --delete 0"+quick)
	words := strings.Join(strings.Fields(stdout), " ")
	want := []string{"calls a node", "launch direct 12.00 24 0 0 of 2", "sweep direct 1.00 2 0 1 of 2"}
	for _, phase := range phases {
		want = append(want, phase.name+" sluice")
	}
	for _, text := range want {
		if status != 0 || !strings.Contains(words, text) {
			t.Fatalf("got the status %d, and no %q in\n%s%s", status, text, stdout, stderr)
		}
	}
}

func TestAnInterruptedReplayBeginsNoFurtherPhase(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, interrupt := context.WithTimeout(t.Context(), 2*time.Second) // in the rest before the sweep
		defer interrupt()
		status, stdout, _ := demoOn(ctx, inMemory(), "--scenario provider --requests 1 --strategy sluice"+quick)
		if status != 130 || !strings.Contains(stdout, " registration ") || strings.Contains(stdout, "1 of 1") {
			t.Errorf("got the status %d, and\n%s", status, stdout)
		}
	})
}
