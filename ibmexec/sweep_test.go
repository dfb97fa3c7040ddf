package ibmexec_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/internal/long"
)

// withFleet makes n instances behind the Client's back, and returns their ids in
// another order than that of the list.
func (c *cloud) withFleet(n int) (ids []string) {
	direct := c.direct()
	for i := range n {
		ids = append(ids, direct.create(fmt.Sprint("node-", i)).ID)
	}
	rand.New(rand.NewPCG(1, 2)).Shuffle(n, func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	time.Sleep(time.Minute)
	c.drain()
	return ids
}

// sweep gets each instance in turn, and returns how many it could not get.
func (s service) sweep(ids []string) (missed int) {
	for _, id := range ids {
		if got := s.get("/instances/" + id); got.err != nil || got.ID != id {
			missed++
		}
	}
	return missed
}

var hidden20 = ibmsim.Config{NoAuth: true, Limit: ibmsim.Limit{Rate: 20}, Latency: 150 * ms}

func TestASweepOfGetsInTurnTakesAFewCalls(t *testing.T) {
	for nodes, most := range long.Pick(map[int]int{100: 5}, map[int]int{100: 5, 1000: 15}) {
		inCloud(t, hidden20, bothOn, func(c *cloud) {
			ids := c.withFleet(nodes)
			for round := range 2 {
				start := time.Now()
				want(t, "missed", c.attach(vpcURL, iam(vpcKey)).sweep(ids), 0)
				t.Logf("%d nodes, round %d: %d calls in %v", nodes, round, len(c.calls), time.Since(start))
				c.wantCalls("a sweep, with its token", nodes/100, most)
				time.Sleep(2 * time.Minute)
			}
		})
	}
}

func TestALoneGetBeforeASweepDoesNotCutItsListInTwo(t *testing.T) {
	inCloud(t, ibmsim.Config{NoAuth: true, MaxPageSize: 5, Latency: 150 * ms}, bothOn, func(c *cloud) {
		ids, s := c.withFleet(50), c.attach(vpcURL, noAuth)
		s.sweep(ids[49:])
		time.Sleep(bothOn.InstancesFreshFor - 1500*ms)
		want(t, "missed", s.sweep(ids), 0)
		want(t, "pages", tally(c.drain())["list_instances 200"], 10)
	})
}

func TestGetsThatComeTogetherOrAreTypedShareAListToo(t *testing.T) {
	inCloud(t, hidden20, bothOn, func(c *cloud) {
		ids, s := c.withFleet(120), c.attach(vpcURL, noAuth)
		together(120, func(i int) { want(t, "id", s.get("/instances/"+ids[i]).ID, ids[i]) })
		c.wantCalls("together", 2, 4)
		for _, id := range ids {
			want(t, "id", must(c.client.GetInstance(c.Context(), id).Await(c.Context())).ID, id)
		}
		c.wantCalls("typed, in turn", 0, 4)
	})
}

func TestAFewGetsInALargeFleetAreNotWorthAList(t *testing.T) {
	inCloud(t, ibmsim.Config{NoAuth: true, MaxPageSize: 5}, bothOn, func(c *cloud) {
		ids, s := c.withFleet(50), c.attach(vpcURL, noAuth)
		for _, round := range [][2]int{{2, 2}, {4, 6}, {4, 4}, {6, 14}, {6, 6}, {6, 6}, {50, 16}} {
			want(t, "missed", s.sweep(ids[:round[0]]), 0)
			c.wantCalls(fmt.Sprint(round[0], " gets among 10 pages"), 2, round[1])
			time.Sleep(time.Minute)
		}
	})
}

func TestOnlyTheAPISaysThatAnInstanceIsGone(t *testing.T) {
	inCloud(t, ibmsim.Config{NoAuth: true, ListDelay: 30 * time.Second}, bothOn, func(c *cloud) {
		ids, s := c.withFleet(20), c.attach(vpcURL, noAuth)
		unlisted := c.direct().create("unlisted").ID
		want(t, "missed", s.sweep(append(ids, unlisted)), 0)
		c.drain()
		want(t, "missed", s.sweep([]string{"gone", "gone"}), 2)
		want(t, "404s from the API", tally(c.drain())["get_instance 404"], 2)
	})
}

func TestASweepInTroubleLeavesOutNoHealthyNode(t *testing.T) {
	type trouble func(r *http.Request, broken string, elapsed time.Duration) int
	isList := func(r *http.Request) bool { return r.URL.Path == "/v1/instances" }
	blip := func(from time.Duration) trouble {
		return func(_ *http.Request, _ string, elapsed time.Duration) int {
			return map[bool]int{true: 503}[elapsed >= from && elapsed < from+3*time.Second]
		}
	}
	onLists := func(status int) trouble {
		return func(r *http.Request, _ string, _ time.Duration) int { return map[bool]int{true: status}[isList(r)] }
	}
	for name, tc := range map[string]struct {
		trouble trouble
		missed  int
	}{
		"a broken instance": {func(r *http.Request, broken string, _ time.Duration) int {
			return map[bool]int{true: 500}[strings.HasSuffix(r.URL.Path, "/"+broken)]
		}, 1},
		"one that breaks the list": {func(r *http.Request, broken string, _ time.Duration) int {
			return map[bool]int{true: 500}[strings.HasSuffix(r.URL.Path, "/"+broken) || isList(r)]
		}, 1},
		"a blip at the start":      {blip(0), 0},
		"a blip on the list":       {blip(250 * ms), 0},
		"a list that is forbidden": {onLists(403), 0},
		"a list that is throttled": {onLists(429), 0},
	} {
		t.Run(name, func(t *testing.T) {
			inCloud(t, hidden20, bothOn, func(c *cloud) {
				ids, start := c.withFleet(100), time.Now()
				c.intercept = func(r *http.Request) *http.Response {
					if status := tc.trouble(r, ids[1], time.Since(start)); status != 0 {
						return respond(status, "{}")
					}
					return nil
				}
				want(t, "missed", c.attach(vpcURL, noAuth).sweep(ids), tc.missed)
				if bare := 100 * hidden20.Latency; time.Since(start) > 3*bare {
					t.Errorf("it took %v, and would take %v bare", time.Since(start), bare)
				}
			})
		})
	}
}

func TestAListThatHangsCostsNoGetItsDeadline(t *testing.T) {
	simCfg := ibmsim.Config{NoAuth: true, Latencies: map[string]time.Duration{"list_instances": time.Hour}}
	inCloud(t, simCfg, bothOn, func(c *cloud) {
		s := c.attach(vpcURL, noAuth)
		for _, id := range c.withFleet(20) {
			var cancel context.CancelFunc
			s.ctx, cancel = context.WithTimeout(c.Context(), 2*time.Second)
			want(t, "error", s.get("/instances/"+id).err, nil)
			cancel()
		}
	})
}

func TestWaitForInstanceIsNotAnsweredFromMemory(t *testing.T) {
	inCloud(t, ibmsim.Config{NoAuth: true, BootTime: 5 * time.Second}, ibmexec.Config{InstancesFreshFor: time.Hour}, func(c *cloud) {
		id, start := c.direct().create("a").ID, time.Now()
		want(t, "status", must(c.client.GetInstance(c.Context(), id).Await(c.Context())).Status, "pending")
		must(c.client.WaitForInstance(c.Context(), id).Await(c.Context()))
		want(t, "it saw the start in time", time.Since(start) < 8*time.Second, true)
	})
}

func TestConcurrentTypedGetsOutliveTheirList(t *testing.T) {
	for _, status := range []int{http.StatusInternalServerError, http.StatusForbidden, http.StatusTooManyRequests, http.StatusOK} {
		inCloud(t, ibmsim.Config{NoAuth: true}, ibmexec.Config{}, func(c *cloud) {
			ids := c.withFleet(10)
			c.intercept = func(r *http.Request) *http.Response {
				return map[string]*http.Response{"/v1/instances": respond(status, "{}")}[r.URL.Path]
			}
			together(len(ids), func(i int) {
				want(t, fmt.Sprint("a get whose list got a ", status), errorOf(c, c.client.GetInstance(c.Context(), ids[i])), nil)
			})
		})
	}
}
