package ibmsim_test

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

func TestTheFloorCountsTheBurstAndTheCallsInFlight(t *testing.T) {
	const latency = 250 * time.Millisecond
	if got := (ibmsim.Limit{Rate: 20, Burst: 40}).Floor(1000, latency, 100).Round(time.Millisecond); got != 48250*time.Millisecond {
		t.Errorf("with a limit: got %v", got)
	}
	if got := (ibmsim.Limit{}).Floor(1000, latency, 100); got != 10*latency {
		t.Errorf("without: got %v", got)
	}
}

func TestTheFloorOfEachKindOfLimit(t *testing.T) {
	creates := func(limit ibmsim.Limit) []ibmsim.RouteLimit {
		return []ibmsim.RouteLimit{{Operations: []string{"create_instance"}, Limit: limit}}
	}
	for name, tc := range map[string]struct {
		cfg  ibmsim.Config
		want time.Duration // for 20 creates and 80 lists
	}{
		"no limit":         {ibmsim.Config{Latency: time.Second}, time.Second},
		"a cap":            {ibmsim.Config{Latency: time.Second, Limit: ibmsim.Limit{Concurrent: 10}}, 10 * time.Second},
		"the route binds":  {ibmsim.Config{Limit: ibmsim.Limit{Rate: 100}, RouteLimits: creates(ibmsim.Limit{Rate: 2})}, 9 * time.Second},
		"the host binds":   {ibmsim.Config{Limit: ibmsim.Limit{Rate: 5}, RouteLimits: creates(ibmsim.Limit{Rate: 2})}, 19 * time.Second},
		"slow calls first": {ibmsim.Config{Limit: ibmsim.Limit{Rate: 10}, Latencies: map[string]time.Duration{"create_instance": 5 * time.Second}}, 9 * time.Second},
		"a rise cuts a wait short": {
			ibmsim.Config{Limit: ibmsim.Limit{Rate: 0.01, Burst: 99, Changes: []ibmsim.Change{{After: 50 * time.Second, Rate: 1}}}}, 50500 * ms,
		},
	} {
		if got := tc.cfg.Floor(map[string]int{"create_instance": 20, "list_instances": 80}, 0).Round(ms); got != tc.want {
			t.Errorf("%s: got %v, want %v", name, got, tc.want)
		}
	}
}

func TestAClientThatKnowsTheCapMeetsTheFloorExactly(t *testing.T) {
	const places, calls = 5, 200
	cfg := ibmsim.Config{NoAuth: true, Seed: 7, Latency: time.Second, Jitter: 0.2, Spread: 0.5, Limit: ibmsim.Limit{Concurrent: places}}
	withSim(t, cfg, func(c *caller) {
		var (
			workers    sync.WaitGroup
			made, slow atomic.Int64
		)
		started := time.Now()
		for range places {
			workers.Go(func() {
				for made.Add(1) <= calls {
					sent := time.Now()
					if c.want(200, "GET", list, ""); time.Since(sent) > 2*cfg.Latency {
						slow.Add(1)
					}
				}
			})
		}
		workers.Wait()
		took, floor := time.Since(started), cfg.Floor(map[string]int{"list_instances": calls}, 0)
		if took != floor || took < 35*time.Second || took > 60*time.Second || slow.Load() == 0 {
			c.Errorf("took %v with %d slow calls, and the floor is %v", took, slow.Load(), floor)
		}
	})
}
