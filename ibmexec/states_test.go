package ibmexec_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/actors/flow"
	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/internal/long"
	"github.com/sluice-actors/sluice/messages"
)

func errorOf[T any](c *cloud, f *messages.Future[T]) error {
	_, err := f.Await(c.Context())
	return err
}

func node(name string) map[string]any {
	return map[string]any{"name": name, "zone": map[string]string{"name": "us-south-1"}}
}

func TestOurOwnInstanceIsAdoptedWhateverTheClocksSay(t *testing.T) {
	for _, skew := range long.Pick([]time.Duration{-300 * ms}, []time.Duration{-300 * ms, 300 * ms, -900 * ms, -3 * time.Second}) {
		lost := onFirst(50, http.MethodPost, "/instances", ibmsim.Fault{Status: 502, AfterEffect: true})
		inCloud(t, ibmsim.Config{NoAuth: true, ClockSkew: skew, Latency: 40 * ms, Fault: lost}, ibmexec.Config{}, func(c *cloud) {
			for i := range 50 {
				want(t, fmt.Sprint("with a skew of ", skew), errorOf(c, c.client.CreateInstance(c.Context(), node(fmt.Sprint("n", i)))), nil)
				time.Sleep(137 * ms)
			}
			want(t, "instances", len(c.sim.Instances()), 50)
		})
	}
}

func TestAnInstanceOfAnotherImageIsNotAdoptedHoweverOursIsNamed(t *testing.T) {
	const crn = `{"crn":"crn:v1:bluemix:public:is:us-south:a/1::image:ours"}`
	body := func(image string) string { return `{"name":"a","zone":{"name":"z"},"image":` + image + `}` }
	for _, ours := range []string{`{"id":"ours"}`, crn, `{"href":"https://example.test/v1/images/ours"}`} {
		for landed, status := range map[bool]int{true: http.StatusCreated, false: http.StatusBadRequest} {
			fault := onFirst(1, http.MethodPost, "/instances", ibmsim.Fault{Status: 502, AfterEffect: landed})
			inCloud(t, ibmsim.Config{NoAuth: true, Fault: fault}, ibmexec.Config{}, func(c *cloud) {
				if !landed {
					time.AfterFunc(4*time.Second, func() { c.direct().do(http.MethodPost, "/instances", body(`{"id":"theirs"}`)) })
				}
				want(t, ours, c.attach(vpcURL, noAuth).do(http.MethodPost, "/instances", body(ours)).status, status)
			})
		}
	}
}

func TestARedirectedCreateIsInDoubtOnlyIfItMayHaveBeenCarriedOut(t *testing.T) {
	for _, tc := range []struct {
		statuses []int
		unknown  bool
	}{{[]int{307}, false}, {[]int{308}, false}, {[]int{301}, false}, {[]int{303}, true}, {[]int{504, 307}, true}} {
		inCloud(t, ibmsim.Config{NoAuth: true}, ibmexec.Config{}, func(c *cloud) {
			var posts atomic.Int64
			c.intercept = func(r *http.Request) *http.Response {
				if r.Method == http.MethodPost {
					return respond(tc.statuses[posts.Add(1)-1], "", "Location", privateURL+"/instances")
				}
				return nil
			}
			err := errorOf(c, c.client.CreateInstance(c.Context(), node("a")))
			failure, _ := errors.AsType[*ibmexec.Error](err)
			want(t, "status", failure.StatusCode, tc.statuses[0])
			want(t, fmt.Sprint("unknown after ", tc.statuses), errors.Is(err, messages.ErrOutcomeUnknown), tc.unknown)
		})
	}
}

func TestARepeatedDeleteThatFindsTheInstanceGoingHasSucceeded(t *testing.T) {
	for _, status := range []int{http.StatusConflict, http.StatusBadRequest, http.StatusForbidden} {
		lost := onFirst(2, http.MethodDelete, "/instances", ibmsim.Fault{Status: 502, AfterEffect: true})
		inCloud(t, ibmsim.Config{NoAuth: true, DeleteTime: time.Minute, DeletingStatus: status, Fault: lost}, bothOn, func(c *cloud) {
			s := c.attach(vpcURL, noAuth)
			a, b := s.create("a").ID, s.create("b").ID
			typed := c.client.DeleteInstance(c.Context(), a)
			want(t, "attached", s.do(http.MethodDelete, "/instances/"+b, "").status, http.StatusNoContent)
			want(t, "typed", errorOf(c, typed), nil)

			want(t, "a first try keeps its refusal", s.do(http.MethodDelete, "/instances/"+b, "").status, status)
			failure, _ := errorOf(c, c.client.DeleteInstance(c.Context(), a)).(*ibmexec.Error) //nolint:errorlint // programs may rely on that
			want(t, "its code", failure.Code, "instance_delete_conflict")
		})
	}
}

func TestTheRefusalOfARepeatedDeleteIsCheckedForAnyResource(t *testing.T) {
	for _, tc := range []struct {
		status int
		body   string
		want   int
	}{
		{200, `{"status":"pending_deletion"}`, 204},
		{200, `{"lifecycle_state":"deleting"}`, 204},
		{404, `{}`, 204},
		{200, `{"status":"available"}`, 409},
		{403, `{}`, 502}, // nothing is known, so the caller gets the response that says so
	} {
		inCloud(t, ibmsim.Config{}, ibmexec.Config{}, func(c *cloud) {
			var deletes atomic.Int64
			c.intercept = func(r *http.Request) *http.Response {
				if r.Method == http.MethodDelete {
					return respond([]int{502, 409}[deletes.Add(1)-1], "{}")
				}
				return respond(tc.status, tc.body)
			}
			want(t, fmt.Sprint(tc.status, tc.body), c.attach(vpcURL, noAuth).do(http.MethodDelete, "/volumes/a", "").status, tc.want)
		})
	}
}

func TestAWaitEndsOnALifecycleStateFromWhichNothingRuns(t *testing.T) {
	for _, state := range []string{"failed", "deleting", "suspended"} {
		inCloud(t, ibmsim.Config{NoAuth: true, BootTime: time.Hour}, ibmexec.Config{}, func(c *cloud) {
			id, start := c.direct().create("a").ID, time.Now()
			c.sim.SetInstanceState(id, "starting", state)
			err := errorOf(c, c.client.WaitForInstance(c.Context(), id))
			want(t, "it is a NotRunningError", errors.As(err, new(*ibmexec.NotRunningError)), true)
			wantContains(t, err, state)
			want(t, "at the first look", time.Since(start) < 3*time.Second, true)
		})
	}
}

func TestAFailedMemberIsNoSuccessButCanBeRemoved(t *testing.T) {
	for _, merge := range []bool{false, true} {
		inCloud(t, ibmsim.Config{NoAuth: true}, ibmexec.Config{MergeMembers: merge}, func(c *cloud) {
			c.sim.AddLoadBalancer("lb", "pool")
			bad, good := ibmexec.Member{Target: ibmexec.Target{ID: "bad"}, Port: 80}, ibmexec.Member{Target: ibmexec.Target{ID: "good"}, Port: 80}
			want(t, "at first", errorOf(c, c.client.AddPoolMember(c.Context(), "lb", "pool", bad)), nil)
			c.sim.FailTarget("bad")
			again, other := c.client.AddPoolMember(c.Context(), "lb", "pool", bad), c.client.AddPoolMember(c.Context(), "lb", "pool", good)
			wantContains(t, errorOf(c, again), "has failed")
			want(t, "another member", errorOf(c, other), nil)
			want(t, "removing it", errorOf(c, c.client.RemovePoolMember(c.Context(), "lb", "pool", bad)), nil)
			want(t, "members", len(c.sim.Members("lb", "pool")), 1)
		})
	}
}

const poolPath = "/load_balancers/lb/pools/pool"

func TestADeleteWaitsOutTheLockToo(t *testing.T) {
	inCloud(t, ibmsim.Config{NoAuth: true, DeleteConflict: true}, ibmexec.Config{}, func(c *cloud) {
		c.sim.AddLoadBalancer("lb", "pool")
		id := c.direct().do(http.MethodPost, poolPath+"/members", `{"port":80,"target":{"id":"a"}}`).ID
		c.sim.LockLoadBalancer("lb", time.Minute)
		want(t, "status", c.attach(vpcURL, noAuth).do(http.MethodDelete, poolPath+"/members/"+id, "").status, http.StatusAccepted)
		want(t, "conflicts", c.sim.Stats().Conflicts, 1)
	})
}

func TestAMergeHidesNoInvalidMonitor(t *testing.T) {
	inCloud(t, ibmsim.Config{NoAuth: true}, ibmexec.Config{}, func(c *cloud) {
		c.sim.AddLoadBalancer("lb", "pool")
		patch := func(kind, path string) *messages.Future[*ibmexec.Pool] {
			monitor := map[string]any{"delay": 9, "max_retries": 2, "timeout": 3, "type": kind}
			if path != "" {
				monitor["url_path"] = path
			}
			return c.client.UpdatePool(c.Context(), "lb", "pool", map[string]any{"health_monitor": monitor})
		}
		invalid, valid := patch("tcp", "/hidden"), patch("http", "")
		wantContains(t, errorOf(c, invalid), "bad request")
		want(t, "its path went live", strings.Contains(string(must(valid.Await(c.Context())).Raw), "/hidden"), false)
	})
}

func TestLocksAreWaitedOutWithFewPolls(t *testing.T) {
	const writes = 21
	inCloud(t, ibmsim.Config{NoAuth: true, LockTime: time.Minute, Latency: 150 * ms}, ibmexec.Config{}, func(c *cloud) {
		c.sim.AddLoadBalancer("lb", "pool")
		s, start := c.attach(vpcURL, noAuth), time.Now()
		together(writes, func(i int) {
			want(t, "error", s.do(http.MethodPost, poolPath+"/members", fmt.Sprintf(`{"port":%d,"target":{"id":"a"}}`, 1+i)).err, nil)
		})
		// Polling blindly, the end of each lock is noticed 2 s late on average.
		took, blindly := time.Since(start), (writes-1)*62*time.Second
		perMinute := float64(c.sim.Stats().Served["get_load_balancer"]) / took.Minutes()
		if t.Logf("%.1f polls a minute, in %v", perMinute, took); perMinute > 10 || took > blindly+blindly/20 {
			t.Errorf("want 10 at most, within 5%% of %v", blindly)
		}
		want(t, "conflicts", c.sim.Stats().Conflicts, 0)
	})
}

func TestACreateThatLandsAtItsDeadlineReachesTheCallerOrOnOrphan(t *testing.T) {
	const creates = 100
	var reported atomic.Int64
	cfg := ibmexec.Config{OnOrphan: func(*ibmexec.Instance) { reported.Add(1) }}
	inCloud(t, ibmsim.Config{NoAuth: true, Latency: time.Second}, cfg, func(c *cloud) {
		start := time.Now()
		want(t, "error", errorOf(c, c.client.CreateInstance(c.Context(), node("first"))), nil)
		exactly := time.Since(start)
		for i := range creates {
			created := flow.Timeout(c.Context(), exactly, func(ctx context.Context) *messages.Future[*ibmexec.Instance] {
				return c.client.CreateInstance(ctx, node(fmt.Sprint("n", i)))
			})
			if errorOf(c, created) == nil {
				reported.Add(1)
			}
			time.Sleep(time.Minute)
		}
		want(t, "instances reported", int(reported.Load()), creates)
		want(t, "a create is a write", c.client.CreateInstance(c.Context(), node("last")).IsWrite(), true)
		want(t, "a get is", c.client.GetInstance(c.Context(), "a").IsWrite(), false)
	})
}
