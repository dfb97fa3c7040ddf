package test

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/internal/long"
	"github.com/sluice-actors/sluice/messages"
)

// step is one call of a series, whose path may depend on the ids in a cloud.
type step struct {
	method, body string
	path         func(*ibmsim.Sim) string
}

func fixed(path string) func(*ibmsim.Sim) string { return func(*ibmsim.Sim) string { return path } }

var (
	somePatch = rapid.SampledFrom([]string{
		`{"name":"x"}`, `{"name":"y"}`, `{"name":"Bad Name"}`, `{"algorithm":"least_connections"}`, `{"algorithm":"dice"}`, `{"colour":1}`,
		`{"protocol":"http","name":"z"}`, `{"health_monitor":{"delay":5}}`, `{}`, `[]`,
		`{"health_monitor":{"delay":9,"max_retries":1,"timeout":2,"type":"http","url_path":"/a"}}`,
		`{"health_monitor":{"delay":8,"max_retries":3,"timeout":2,"type":"tcp","url_path":null}}`,
		`{"session_persistence":null}`, `{"session_persistence":{"type":"source_ip"}}`,
		`{"session_persistence":{"type":"app_cookie","cookie_name":"c"}}`,
	})

	poolStep = rapid.Custom(func(t *rapid.T) step {
		pool, n := rapid.SampledFrom([]string{"a", "b"}).Draw(t, "pool"), rapid.IntRange(0, 3).Draw(t, "n")
		path := "/load_balancers/lb/pools/" + pool
		switch rapid.IntRange(0, 2).Draw(t, "kind") {
		case 0:
			return step{http.MethodPatch, somePatch.Draw(t, "patch"), fixed(path)}
		case 1:
			weight := rapid.SampledFrom([]int{10, 20, 500}).Draw(t, "weight")
			return step{http.MethodPost, fmt.Sprintf(`{"port":80,"weight":%d,"target":{"id":"t%d"}}`, weight, n), fixed(path + "/members")}
		}
		return step{http.MethodDelete, "", func(sim *ibmsim.Sim) string {
			members := append(sim.Members("lb", pool), ibmsim.Member{ID: "nobody"})
			return path + "/members/" + members[n%len(members)].ID
		}}
	})

	instanceStep = rapid.Custom(func(t *rapid.T) step {
		n := rapid.IntRange(0, 3).Draw(t, "n")
		method := rapid.SampledFrom([]string{http.MethodPost, http.MethodPost, http.MethodGet, http.MethodDelete}).Draw(t, "method")
		if method == http.MethodPost {
			return step{method, fmt.Sprintf(`{"name":"n%d","zone":{"name":"z"}}`, n), fixed("/instances")}
		}
		return step{method, "", func(sim *ibmsim.Sim) string {
			instances := append(sim.Instances(), ibmsim.Instance{ID: "nobody"})
			return "/instances/" + instances[n%len(instances)].ID
		}}
	})

	memberIDs = regexp.MustCompile(`member-\d+`)
)

// state is all that the calls can change, without the ids that the API makes up.
func (c *cloud) state() string {
	state := ""
	for _, instance := range c.sim.Instances() {
		state += instance.Name + " "
	}
	for _, pool := range []string{"a", "b"} {
		state += fmt.Sprintln(c.sim.Members("lb", pool), c.call(http.MethodGet, "/load_balancers/lb/pools/"+pool, "").body)
	}
	return memberIDs.ReplaceAllString(state, "id")
}

// Each round is one call on instances and then a burst on the pools. Without
// Sluice they go one by one to a cloud with no limit and no lock. With it, the
// burst is queued at once before a cloud that has both.
func TestASeriesOfCallsEndsTheSameWithAndWithoutTheTransport(t *testing.T) {
	series := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) []step {
		return append([]step{instanceStep.Draw(t, "instance")}, rapid.SliceOfN(poolStep, 0, 10).Draw(t, "burst")...)
	}), 1, 5)
	for seed := range long.Pick(12, 500) {
		merge, rounds := seed%2 == 0, series.Example(seed)

		var plainState, sluicedState string
		var plainStatuses, sluicedStatuses []int
		inWorld(t, func(w *world) {
			plain := w.cloud(ibmsim.Config{NoAuth: true}, ibmexec.Config{})
			sluiced := w.cloud(ibmsim.Config{NoAuth: true, Limit: ibmsim.Limit{Rate: 2}, LockTime: 5 * time.Second}, ibmexec.Config{MergeMembers: merge})
			plain.sim.AddLoadBalancer("lb", "a", "b")
			sluiced.sim.AddLoadBalancer("lb", "a", "b")
			for _, round := range rounds {
				var plainPaths, sluicedPaths []string
				for _, s := range round {
					plainPaths, sluicedPaths = append(plainPaths, s.path(plain.sim)), append(sluicedPaths, s.path(sluiced.sim))
				}
				var futures []*messages.Future[response]
				for i, s := range round {
					plainStatuses = append(plainStatuses, plain.direct(s.method, plainPaths[i], s.body).status)
					futures = append(futures, async(func() response { return sluiced.call(s.method, sluicedPaths[i], s.body) }))
					pass(ms)
				}
				for _, resp := range wantSuccess(w, futures...) {
					sluicedStatuses = append(sluicedStatuses, resp.status)
				}
			}
			pass(time.Minute)
			plainState, sluicedState = plain.state(), sluiced.state()
		})
		if plainState != sluicedState || !slices.Equal(plainStatuses, sluicedStatuses) {
			t.Fatalf("seed %d, without:\n%v\n%s\nwith:\n%v\n%s", seed, plainStatuses, plainState, sluicedStatuses, sluicedState)
		}
	}
}
