package test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/actors/flow"
	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/internal/long"
	"github.com/sluice-actors/sluice/messages"
)

var ambiguousFaults = []ibmsim.Fault{{Drop: true}, {Status: 500}, {Status: 502}, {Status: 504}}

func TestCreatesWithLostRepliesLeaveOneInstanceForEachSuccess(t *testing.T) {
	creates := long.Pick(100, 1000)
	for _, listDelay := range []time.Duration{0, 5 * time.Second, time.Minute} {
		t.Run(fmt.Sprint("new instances are listed after ", listDelay), func(t *testing.T) {
			inWorld(t, func(w *world) {
				var mu sync.Mutex
				random := rand.New(rand.NewPCG(1, uint64(listDelay)))
				c := w.cloud(ibmsim.Config{
					Limit: ibmsim.Limit{Rate: 50}, Latency: 250 * ms, ListDelay: listDelay,
					Fault: func(r *http.Request) (fault ibmsim.Fault) {
						mu.Lock()
						defer mu.Unlock()
						if !isTokenCall(r) && random.IntN(10) == 0 {
							fault = ambiguousFaults[random.IntN(len(ambiguousFaults))]
							fault.AfterEffect = random.IntN(2) == 0
						}
						return fault
					},
				}, ibmexec.Config{})
				created := wantSuccess(w, c.createAll(creates)...)
				ids := map[string]string{}
				for _, instance := range c.sim.Instances() {
					ids[instance.Name] = instance.ID
				}
				want(w, "instances", len(c.sim.Instances()), creates)
				for i, instance := range created {
					want(w, "id", instance.ID, ids[node(i).Name])
				}
				w.Logf("%+v", c.sim.Stats())
			})
		})
	}
}

func TestACreateThatCommittedIsAdoptedAndNotRepeated(t *testing.T) {
	for _, fault := range append(ambiguousFaults, ibmsim.Fault{Truncate: true}, ibmsim.Fault{Delay: time.Hour}) {
		t.Run(fmt.Sprintf("%+v", fault), func(t *testing.T) {
			inWorld(t, func(w *world) {
				fault.AfterEffect = true
				c := w.cloud(ibmsim.Config{ListDelay: 3 * time.Second, Fault: onFirst(2, http.MethodPost, fault)}, ibmexec.Config{})
				want(w, "typed", wantSuccess(w, c.createAll(1)...)[0].ID, c.sim.Instances()[0].ID)
				resp := c.call(http.MethodPost, "/instances", `{"name":"b","zone":{"href":"https://x/zones/z"}}`)
				want(w, "status", resp.status, http.StatusCreated)
				wantContains(w, resp.body, c.sim.Instances()[1].ID)
				want(w, "creates", c.sim.Stats().Served["create_instance"]+c.sim.Stats().NameClashes, 2)
			})
		})
	}
}

func TestACreateWithoutANameIsNeverRepeated(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.cloud(ibmsim.Config{Fault: onFirst(2, http.MethodPost, ibmsim.Fault{Status: 504, AfterEffect: true})}, ibmexec.Config{})
		err := errorOf(c.client.CreateInstance(w.Context(), prototype{Zone: named{"z"}}))
		w.wantError(err, messages.ErrOutcomeUnknown)
		want(w, "status", wantAs[*ibmexec.Error](w, err).StatusCode, 504)
		resp := c.call(http.MethodPost, "/instances", `{"zone":{"name":"y"}}`)
		want(w, "status", resp.status, 504)
		wantContains(w, resp.body, "<html>")
		want(w, "calls", c.sim.Stats().Calls, 2)
	})
}

func TestAnInstanceThatWasThereBeforeIsNotAdopted(t *testing.T) {
	const body = `{"name":"node-0","zone":{"name":"us-south-1"}}`
	for name, createFirst := range map[string]func(*cloud){
		"somebody else's":              func(c *cloud) { c.direct(http.MethodPost, "/instances", body); pass(5 * time.Second) },
		"our own, in the same second":  func(c *cloud) { c.call(http.MethodPost, "/instances", body) },
		"another's, in another zone's": func(c *cloud) { c.direct(http.MethodPost, "/instances", strings.Replace(body, "-1", "-2", 1)) },
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				posts := 0
				c := w.cloud(ibmsim.Config{NoAuth: true, Fault: func(r *http.Request) (fault ibmsim.Fault) {
					if r.Method == http.MethodPost {
						if posts++; posts == 2 {
							fault.Status = http.StatusBadGateway
						}
					}
					return fault
				}}, ibmexec.Config{})
				createFirst(c)
				err := errorOf(c.createAll(1)[0])
				want(w, "code", wantAs[*ibmexec.Error](w, err).Code, "validation_unique_failed")
				want(w, "unknown", errors.Is(err, messages.ErrOutcomeUnknown), false)
			})
		})
	}
}

func TestAdoptionAllowsForAServerWhoseClockIsWrong(t *testing.T) {
	for _, skew := range []time.Duration{-time.Hour, time.Hour} {
		for age, adopted := range map[time.Duration]bool{0: true, time.Minute: false} {
			inWorld(t, func(w *world) {
				c := w.before(func(r *http.Request) (*http.Response, error) {
					if r.Method == http.MethodPost {
						return respond(http.StatusGatewayTimeout, "")
					}
					created := w.start.Add(skew - age).UTC().Format(time.RFC3339)
					return respond(http.StatusOK, `{"instances":[{"id":"i","name":"node-0","created_at":"`+created+`"}]}`,
						"Date", time.Now().Add(skew).UTC().Format(http.TimeFormat))
				})
				want(w, "adopted", errorOf(c.createAll(1)[0]) == nil, adopted)
			})
		}
	}
}

func TestACreateInDoubtIsFollowedUpAfterItsCallerLeaves(t *testing.T) {
	for tookEffect, instances := range map[bool]int{true: 1, false: 0} {
		inWorld(t, func(w *world) {
			var orphans journal
			c := w.cloud(
				ibmsim.Config{ListDelay: 5 * time.Second, Fault: onFirst(1, http.MethodPost, ibmsim.Fault{Drop: true, AfterEffect: tookEffect})},
				ibmexec.Config{OnOrphan: func(*ibmexec.Instance) { orphans.add() }})
			w.wantError(errorOf(c.client.CreateInstance(w.timeout(time.Second), node(0))), context.DeadlineExceeded, messages.ErrOutcomeUnknown)
			pass(10 * time.Minute)
			want(w, "orphans", orphans.count(), instances)
			want(w, "instances", len(c.sim.Instances()), instances)
		})
	}
}

func TestARepeatedDeleteThatFindsNothingHasSucceeded(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.cloud(ibmsim.Config{Fault: onFirst(1, http.MethodDelete, ibmsim.Fault{Status: 502, AfterEffect: true})}, ibmexec.Config{})
		id := wantSuccess(w, c.createAll(1)...)[0].ID
		wantSuccess(w, c.client.DeleteInstance(w.Context(), id))
		want(w, "a delete of what was gone before", ibmexec.IsNotFound(errorOf(c.client.DeleteInstance(w.Context(), id))), true)
	})
}

// withFleet is a cloud with n instances, and the calls made so far.
func withFleet(w *world, cfg ibmsim.Config, n int) (c *cloud, calls func() int) {
	cfg.NoAuth = true
	c = w.cloud(cfg, ibmexec.Config{})
	for i := range n {
		c.direct(http.MethodPost, "/instances", fmt.Sprintf(`{"name":"node-%d","zone":{"name":"z"}}`, i))
	}
	return c, func() int { return c.sim.Stats().Calls - n }
}

func (c *cloud) getAll(instances []ibmsim.Instance) {
	c.Helper()
	var futures []*messages.Future[*ibmexec.Instance]
	for _, instance := range instances {
		futures = append(futures, c.client.GetInstance(c.Context(), instance.ID))
	}
	for i, got := range wantSuccess(c.world, futures...) {
		want(c.world, "name", got.Name, instances[i].Name)
	}
}

func TestManyGetsBecomeOneList(t *testing.T) {
	for maxPage, wanted := range long.Pick(map[int]int{100: 5}, map[int]int{100: 5, 50: 11}) {
		inWorld(t, func(w *world) {
			c, calls := withFleet(w, ibmsim.Config{MaxPageSize: maxPage}, 500)
			c.getAll(c.sim.Instances())
			want(w, "calls for all", calls(), wanted)
			c.getAll(append(c.sim.Instances()[497:], c.sim.Instances()[497:]...))
			want(w, "calls for three of them, twice each", calls()-wanted, 3)
		})
	}
}

func TestAnInstanceMissingFromTheListIsAskedForByItself(t *testing.T) {
	inWorld(t, func(w *world) {
		c, calls := withFleet(w, ibmsim.Config{ListDelay: time.Hour}, 10)
		gone := c.client.GetInstance(w.Context(), "instance-404")
		c.getAll(c.sim.Instances())
		want(w, "not found", ibmexec.IsNotFound(errorOf(gone)), true)
		want(w, "calls", calls(), 12)
	})
}

func TestListFollowsEveryPage(t *testing.T) {
	inWorld(t, func(w *world) {
		c, calls := withFleet(w, ibmsim.Config{}, 120)
		count := func(filter ibmexec.InstanceFilter) (n int) {
			for instance, err := range c.client.ListInstances(w.Context(), filter) {
				want(w, "error", err, nil)
				wantContains(w, string(instance.Raw), instance.ID)
				n++
			}
			return n
		}
		want(w, "instances", count(ibmexec.InstanceFilter{}), 120)
		want(w, "calls", calls(), 3)
		want(w, "by name", count(ibmexec.InstanceFilter{Name: "node-7"}), 1)
		want(w, "by a name that looks like a query", count(ibmexec.InstanceFilter{Name: "node-7&x=y"}), 0)
	})
}

func TestPagesThatLoopEndInAnError(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.before(func(r *http.Request) (*http.Response, error) {
			if r.URL.Path != "/v1/instances" {
				return respond(http.StatusOK, `{"id":"x","name":"single"}`)
			}
			next := map[string]string{"": "a", "a": "b", "b": "a"}[r.URL.Query().Get("start")]
			return respond(http.StatusOK, `{"instances":[{"id":"i"}],"next":{"href":"http://elsewhere/?start=`+next+`"}}`)
		})
		var errs []error
		for _, err := range c.client.ListInstances(w.Context(), ibmexec.InstanceFilter{}) {
			errs = append(errs, err)
		}
		want(w, "three instances and an error", len(errs), 4)
		wantContains(w, errs[3].Error(), "lead back")
		c.getAll([]ibmsim.Instance{{ID: "1", Name: "single"}, {ID: "2", Name: "single"}, {ID: "3", Name: "single"}, {ID: "4", Name: "single"}})
	})
}

func TestWaitsShareListCallsAndReportWhyAnInstanceFailed(t *testing.T) {
	inWorld(t, func(w *world) {
		c, calls := withFleet(w, ibmsim.Config{BootTime: 9 * time.Second, Capacity: 199}, 200)
		var futures []*messages.Future[*ibmexec.Instance]
		for _, instance := range c.sim.Instances() {
			futures = append(futures, c.client.WaitForInstance(w.Context(), instance.ID))
			pass(5 * ms)
		}
		for _, instance := range wantSuccess(w, futures[:199]...) {
			want(w, "status", instance.Status, "running")
		}
		failure := wantAs[*ibmexec.NotRunningError](w, errorOf(futures[199]))
		want(w, "reason", failure.Instance.StatusReasons[0].Code, "cannot_start_capacity")
		wantContains(w, failure.Error(), "cannot_start_capacity")
		want(w, "calls: two pages, five times", calls(), 10)

		want(w, "an instance that never appears", ibmexec.IsNotFound(errorOf(c.client.WaitForInstance(w.Context(), "nope"))), true)
	})
}

func TestOnlyARealNotFoundReadsAsOne(t *testing.T) {
	misleading := regexp.MustCompile(`\d|not.found`)
	for _, status := range []int{0, 200, 400, 401, 403, 404, 409, 429, 500, 503} {
		inWorld(t, func(w *world) {
			c := w.before(func(*http.Request) (*http.Response, error) {
				if status == 0 {
					return nil, errors.New("read tcp 127.0.0.1:40404: broken")
				}
				return respond(status, `{"errors":[{"code":"some_code","message":"no luck"}]}`, "X-Request-Id", "404-429-500")
			})
			err := errorOf(c.client.GetInstance(w.Context(), "instance-404"))
			if failure := wantAs[*ibmexec.Error](w, err); status != 0 {
				want(w, "fields", [3]string{fmt.Sprint(failure.StatusCode), failure.Code, failure.RequestID},
					[3]string{fmt.Sprint(status), "some_code", "404-429-500"})
			}
			if status == 404 {
				wantContains(w, err.Error(), "not found")
			} else {
				want(w, "misleading in "+err.Error(), misleading.FindString(err.Error()), "")
			}
		})
	}
}

func TestIDsStayTextInAPath(t *testing.T) {
	inWorld(t, func(w *world) {
		var paths []string
		c := w.before(func(r *http.Request) (*http.Response, error) {
			paths = append(paths, r.URL.EscapedPath())
			return respond(http.StatusOK, `{"id":"x"}`)
		})
		wantSuccess(w, c.client.DeleteInstance(w.Context(), "../vpcs/a?b#c"))
		wantSuccess(w, c.client.GetPricing(w.Context(), "a/b", ""))
		wantSuccess(w, c.client.UpdatePool(w.Context(), "{pool}", "p/q", map[string]string{}))
		wantSlice(w, "paths", paths, "/v1/instances/..%2Fvpcs%2Fa%3Fb%23c", "/api/v1/a%2Fb/pricing", "/v1/load_balancers/%7Bpool%7D/pools/p%2Fq")
		for _, id := range []string{"", ".."} {
			wantContains(w, errorOf(c.client.DeleteInstance(w.Context(), id)).Error(), "not a valid instance id")
		}
		wantContains(w, errorOf(c.client.CreateInstance(w.Context(), nil)).Error(), "JSON object")
	})
}

func TestACreateIsSentThroughAnOpenBreakerAndInheritsNoDoubt(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.cloud(ibmsim.Config{Fault: onFirst(5, http.MethodPost, ibmsim.Fault{Status: http.StatusBadGateway})}, ibmexec.Config{})
		for range 5 {
			w.wantError(errorOf(c.client.CreateInstance(w.Context(), prototype{Zone: named{"us-south-1"}})), messages.ErrOutcomeUnknown)
		}
		err := errorOf(c.client.CreateInstance(w.Context(), prototype{Name: "Not A Name", Zone: named{"us-south-1"}}))
		want(w, "its own refusal", wantAs[*ibmexec.Error](w, err).StatusCode, http.StatusBadRequest)
		want(w, "its outcome is unknown", errors.Is(err, messages.ErrOutcomeUnknown), false)
		wantSuccess(w, c.client.CreateInstance(w.Context(), node(1)))
	})
}

func TestDoubtSurvivesAFlowAndACrash(t *testing.T) {
	inWorld(t, func(w *world) {
		slow, ctx := w.cloud(ibmsim.Config{NoAuth: true, Latency: time.Minute}, ibmexec.Config{}), w.timeout(time.Second)
		w.wantError(errorOf(flow.All(ctx, slow.client.CreateInstance(ctx, node(1)))), messages.ErrOutcomeUnknown, context.DeadlineExceeded)

		crashing := w.before(func(*http.Request) (*http.Response, error) { panic("boom") })
		w.wantError(errorOf(crashing.client.CreateInstance(w.Context(), node(1))), messages.ErrOutcomeUnknown)
	})
}

func TestAnErrorMadeForAMockReadsLikeARealOne(t *testing.T) {
	for text, err := range map[string]*ibmexec.Error{
		"ibmexec: not found: gone":                    {StatusCode: http.StatusNotFound, Message: "gone"},
		"ibmexec: no response: the connection failed": {},
	} {
		if err.Error() != text {
			t.Errorf("got %q, want %q", err, text)
		}
	}
}
