package test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

const membersPath = "/load_balancers/lb1/pools/a/members"

// withBalancers is a cloud with lb1 and lb2, each with pools a and b. Pool a of
// lb1 has a member that somebody else added.
func withBalancers(w *world, simCfg ibmsim.Config, merge bool) *cloud {
	simCfg.NoAuth, simCfg.LockTime, simCfg.Latency = true, time.Minute, 100*ms
	c := w.cloud(simCfg, ibmexec.Config{MergeMembers: merge})
	c.sim.AddLoadBalancer("lb1", "a", "b")
	c.sim.AddLoadBalancer("lb2", "a", "b")
	c.direct(http.MethodPost, membersPath, `{"port":9,"weight":7,"target":{"address":"10.0.0.9"}}`)
	pass(time.Minute)
	w.start = time.Now()
	return c
}

// writes counts those that the balancers took since withBalancers.
func (c *cloud) writes() (n int) {
	for operation, count := range c.sim.Stats().Served {
		if strings.Contains(operation, "load_balancer") && !strings.HasPrefix(operation, "get_") && !strings.HasPrefix(operation, "list_") {
			n += count
		}
	}
	return n - 1
}

func (c *cloud) targets(lb, pool string) (targets []string) {
	for _, m := range c.sim.Members(lb, pool) {
		targets = append(targets, m.Target)
	}
	return targets
}

func member(target string) ibmexec.Member {
	return ibmexec.Member{Target: ibmexec.Target{ID: target}, Port: 80}
}

// doors add a member, and give an error for anything but a success that shows it.
var doors = map[string]func(c *cloud, lb, pool, target string) *messages.Future[error]{
	"typed": func(c *cloud, lb, pool, target string) *messages.Future[error] {
		return async(func() error {
			m, err := c.client.AddPoolMember(c.Context(), lb, pool, member(target)).Await(c.Context())
			if err == nil && (m.ID == "" || m.Target.ID != target) {
				return fmt.Errorf("got %+v", m)
			}
			return err
		})
	},
	"transport": func(c *cloud, lb, pool, target string) *messages.Future[error] {
		return async(func() error {
			resp := c.call(http.MethodPost, "/load_balancers/"+lb+"/pools/"+pool+"/members", `{"port":80,"target":{"id":"`+target+`"}}`)
			if resp.status != http.StatusCreated || !strings.Contains(resp.body, `"`+target+`"`) {
				return fmt.Errorf("got %+v", resp)
			}
			return nil
		})
	},
}

func TestSixteenMemberAdditionsTakeSixteenWritesOrFourMerged(t *testing.T) {
	for door, add := range doors {
		for merge, writes := range map[bool]int{false: 16, true: 4} {
			t.Run(fmt.Sprint(door, ", merged ", merge), func(t *testing.T) {
				inWorld(t, func(w *world) {
					c := withBalancers(w, ibmsim.Config{ReplaceRenumbers: true}, merge)
					var futures []*messages.Future[error]
					for i := range 16 {
						futures = append(futures, add(c, fmt.Sprint("lb", 1+i%2), []string{"a", "b"}[i/2%2], fmt.Sprint("n", i/4)))
						pass(ms)
					}
					wantSlice(w, "errors", wantSuccess(w, futures...), make([]error, 16)...)
					want(w, "writes", c.writes(), writes)
					want(w, "conflicts", c.sim.Stats().Conflicts, 0)
					locks := time.Duration(writes/2 - 1)
					wantBetween(w, "time", w.elapsed(), locks*time.Minute, locks*65*time.Second+time.Second)
					wantSlice(w, "members", c.targets("lb1", "a"), "10.0.0.9", "n0", "n1", "n2", "n3")
					wantSlice(w, "members", c.targets("lb2", "b"), "n0", "n1", "n2", "n3")
					want(w, "the foreign member's weight", c.sim.Members("lb1", "a")[0].Weight, 7)
					w.Logf("%v, %d calls", w.elapsed(), c.sim.Stats().Calls-1)
				})
			})
		}
	}
}

func TestALockedBalancerWaitsAlone(t *testing.T) {
	inWorld(t, func(w *world) {
		c := withBalancers(w, ibmsim.Config{}, false)
		c.sim.LockLoadBalancer("lb1", 90*time.Second)
		first := c.client.AddPoolMember(w.Context(), "lb1", "b", member("first"))
		second := c.client.UpdatePool(w.Context(), "lb1", "a", map[string]string{"name": "second"})
		wantSuccess(w, c.client.AddPoolMember(w.Context(), "lb2", "a", member("other")))
		wantBetween(w, "the other balancer", w.elapsed(), 0, time.Second)
		wantSuccess(w, first)
		wantBetween(w, "the first write", w.elapsed(), 90*time.Second, 95*time.Second)
		want(w, "the second has overtaken it", isDone(second), false)
		wantSuccess(w, second)
		want(w, "conflicts", c.sim.Stats().Conflicts, 1)
		want(w, "quota", c.client.Quotas()[0], supervisor.Snapshot{Name: "127.0.0.1:2"})
	})
}

func TestABalancerThatStaysLockedGivesTheRealConflict(t *testing.T) {
	inWorld(t, func(w *world) {
		c := withBalancers(w, ibmsim.Config{}, false)
		c.sim.LockLoadBalancer("lb1", time.Hour)
		resp := c.call(http.MethodPatch, "/load_balancers/lb1/pools/a", `{"name":"x"}`)
		want(w, "status", resp.status, http.StatusConflict)
		wantContains(w, resp.body, "load_balancer_update_conflict")
	})
}

func TestPatchesMergeWhereTheResultIsTheSame(t *testing.T) {
	const monitor = `{"health_monitor":{"delay":9,"max_retries":2,"timeout":3,"type":"http","url_path":"/ok"}}`
	for name, tc := range map[string]struct {
		patches []string
		failing int // an index, or -1
		writes  int
		pool    []string
	}{
		"different fields, and the last value of each": {
			[]string{`{"algorithm":"least_connections"}`, monitor, `{"name":"web"}`, `{"algorithm":"weighted_round_robin"}`},
			-1, 1, []string{`"weighted_round_robin"`, `"/ok"`, `"web"`},
		},
		"an invalid one among them": {
			[]string{`{"name":"web"}`, `{"protocol":"pigeon"}`, monitor, `{"algorithm":"least_connections"}`},
			1, 2, []string{`"web"`, `"tcp"`, `"/ok"`, `"least_connections"`},
		},
		"an invalid one that the next would hide": {
			[]string{`{"algorithm":"dice"}`, `{"algorithm":"least_connections"}`}, 0, 1, []string{`"least_connections"`},
		},
		"an invalid one that the one before would complete": {
			[]string{monitor, `{"health_monitor":{"delay":20}}`}, 1, 1, []string{`"delay":9`},
		},
		"an object that is removed and then set": {
			[]string{`{"session_persistence":null}`, `{"session_persistence":{"type":"source_ip"}}`}, -1, 2, []string{`"source_ip"`},
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				c := withBalancers(w, ibmsim.Config{}, false)
				var futures []*messages.Future[response]
				for _, patch := range tc.patches {
					futures = append(futures, async(func() response { return c.call(http.MethodPatch, "/load_balancers/lb1/pools/a", patch) }))
					pass(ms)
				}
				for i, resp := range wantSuccess(w, futures...) {
					want(w, tc.patches[i], resp.status, map[bool]int{true: 400, false: 200}[i == tc.failing])
				}
				want(w, "writes", c.writes(), tc.writes)
				for _, part := range tc.pool {
					wantContains(w, c.direct(http.MethodGet, "/load_balancers/lb1/pools/a", "").body, part)
				}
			})
		})
	}
}

func TestWritesOnDifferentTermsDoNotMerge(t *testing.T) {
	for _, header := range []string{"Authorization", "If-Match"} {
		inWorld(t, func(w *world) {
			c := withBalancers(w, ibmsim.Config{}, true)
			var futures []*messages.Future[response]
			for i, value := range []string{"a", "b", "a"} {
				futures = append(futures, async(func() response {
					return c.call(http.MethodPatch, "/load_balancers/lb1/pools/a", fmt.Sprintf(`{"name":"n%d"}`, i), header, value)
				}))
				pass(ms)
			}
			wantContains(w, wantSuccess(w, futures...)[2].body, `"n2"`)
			want(w, "writes", c.writes(), 3)
		})
	}
}

func TestAddingAndRemovingMembersIsIdempotent(t *testing.T) {
	for _, merge := range []bool{false, true} {
		inWorld(t, func(w *world) {
			c := withBalancers(w, ibmsim.Config{ReplaceRefusesEmpty: true, DuplicateStatus: 409}, merge)
			add := func(target string) *messages.Future[*ibmexec.Member] {
				return c.client.AddPoolMember(w.Context(), "lb2", "a", member(target))
			}
			remove := func(target string) *messages.Future[struct{}] {
				return c.client.RemovePoolMember(w.Context(), "lb2", "a", member(target))
			}
			added := wantSuccess(w, add("x"), add("x"), add("y"), add("x"))
			want(w, "the same member", added[3].ID, added[0].ID)
			wantSlice(w, "members", c.targets("lb2", "a"), "x", "y")
			wantSuccess(w, remove("x"), remove("never there"), remove("y"), remove("x"))
			wantSlice(w, "members", c.targets("lb2", "a"))

			first, undo, again := add("z"), remove("z"), add("z")
			wantSuccess(w, first, again)
			wantSuccess(w, undo)
			wantSlice(w, "members", c.targets("lb2", "a"), "z")
		})
	}
}

func TestMemberWritesSurviveLostReplies(t *testing.T) {
	for _, method := range []string{http.MethodPost, http.MethodPut, http.MethodDelete} {
		for _, tookEffect := range []bool{false, true} {
			inWorld(t, func(w *world) {
				fault := onFirst(1, method, ibmsim.Fault{Status: 504, AfterEffect: tookEffect})
				c := withBalancers(w, ibmsim.Config{Fault: func(r *http.Request) ibmsim.Fault {
					if strings.Contains(r.URL.Path, "lb1") {
						return ibmsim.Fault{}
					}
					return fault(r)
				}}, method == http.MethodPut)
				wantSuccess(w, c.client.AddPoolMember(w.Context(), "lb2", "a", member("x")), c.client.AddPoolMember(w.Context(), "lb2", "a", member("y")))
				wantSuccess(w, c.client.RemovePoolMember(w.Context(), "lb2", "a", member("x")))
				wantSlice(w, "members", c.targets("lb2", "a"), "y")
				want(w, "faults", c.sim.Stats().Faults, 1)
			})
		}
	}
}

func TestMergedMemberChangesKeepTheirOwnRefusals(t *testing.T) {
	inWorld(t, func(w *world) {
		c := withBalancers(w, ibmsim.Config{}, true)
		foreign := c.sim.Members("lb1", "a")[0].ID
		var futures []*messages.Future[response]
		for _, change := range [][3]string{
			{http.MethodPost, "", `{"port":80,"target":{"id":"x"}}`},
			{http.MethodPost, "", `{"port":9,"target":{"address":"10.0.0.9"}}`},
			{http.MethodDelete, "/nobody"},
			{http.MethodPost, "", `{"port":80,"weight":500,"target":{"id":"heavy"}}`},
			{http.MethodDelete, "/" + foreign},
			{http.MethodPost, "", `{"port":80,"target":{"id":"y"}}`},
		} {
			futures = append(futures, async(func() response { return c.call(change[0], membersPath+change[1], change[2]) }))
			pass(ms)
		}
		var statuses []int
		for _, resp := range wantSuccess(w, futures...) {
			statuses = append(statuses, resp.status)
		}
		wantSlice(w, "statuses", statuses, 201, 400, 404, 400, 202, 201)
		wantSlice(w, "members", c.targets("lb1", "a"), "x", "y")
	})
}

func TestAListOfMembersThatCannotBeReadNeverLeadsToAPut(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.cloud(ibmsim.Config{NoAuth: true}, ibmexec.Config{MergeMembers: true, Base: server(func(r *http.Request) (*http.Response, error) {
			if r.Method != http.MethodGet {
				w.Errorf("got a %s", r.Method)
			}
			return respond(http.StatusOK, `{}`)
		})})
		first, second := c.client.AddPoolMember(w.Context(), "lb", "p", member("x")), c.client.AddPoolMember(w.Context(), "lb", "p", member("y"))
		_ = wantAs[*ibmexec.Error](w, errorOf(first))
		_ = wantAs[*ibmexec.Error](w, errorOf(second))
	})
}
