package noharm

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/long"
)

func TestASlowLimitLosesNoRequest(t *testing.T) {
	for name, requests := range map[string][]request{
		"a little too fast": steady(0.25, traffic(100, instances)),
		"far too fast":      steady(0.5, traffic(100, instances, subnets, images)),
		"at once":           traffic(100, instances, creates),
		"in turn":           inTurn(traffic(100, instances)),
	} {
		for retryAfter := range 2 {
			t.Run(fmt.Sprint(name, ", Retry-After ", retryAfter), func(t *testing.T) {
				r := scenario{requests: requests, api: limited(retryAfter, limit{rate: 0.2, burst: 1})}.play(t, viaHTTP)
				atMost(t, "requests failed", r.harmed(), 0)
				atMost(t, "refusals", r.refusals(), 100)
				atMost(t, "time over the floor", over(495*time.Second, r, all), 2)
			})
		}
	}
}

func TestAVerySlowLimitWhoseWaitsAreTooShortLosesNoRequest(t *testing.T) {
	r := scenario{requests: traffic(40, instances, subnets), api: limited(1, limit{rate: 0.02, burst: 10})}.play(t, viaHTTP)
	atMost(t, "requests failed", r.harmed(), 0)
	atMost(t, "refusals", r.refusals(), 70)
}

func TestASlowLimitWithNoiseLosesNoRequest(t *testing.T) {
	long.Only(t)
	for _, share := range []float64{0.03, 0.1} {
		for retryAfter := range 2 {
			for seed := range uint64(10) {
				r := scenario{requests: traffic(200, instances, subnets), api: func() func(call) answer {
					limit := limited(retryAfter, limit{rate: 0.2, burst: 1})()
					return func(c call) answer {
						if rand.New(rand.NewPCG(seed, uint64(c.index<<16+c.attempt))).Float64() < share {
							return answer{status: http.StatusTooManyRequests, retryAfter: retryAfter}
						}
						return limit(c)
					}
				}}.play(t, viaHTTP)
				if took := over(995*time.Second, r, all); r.harmed() > 0 || took > 4 {
					t.Errorf("noise of %v, Retry-After %d, seed %d: %d failed, in %.1f times the floor", share, retryAfter, seed, r.harmed(), took)
				}
			}
		}
	}
}

func TestARouteThatIsAlwaysRefusedTakesNoRequestOfAnotherWithItUnderASlowLimit(t *testing.T) {
	requests := doom(traffic(90, instances, instances, subnets), func(r request) bool { return r.route == subnets })
	for range long.Pick(2, 20) {
		r := scenario{requests: requests, api: func() func(call) answer {
			limit := limited(0, limit{rate: 0.2, burst: 1})()
			return func(c call) answer {
				if c.doomed {
					return refused
				}
				return limit(c)
			}
		}}.play(t, viaHTTP)
		atMost(t, "requests failed", r.harmed(), 0)
	}
}

func TestSeveralRoutesThatAlwaysNameAWaitHoldNoOther(t *testing.T) {
	long.Only(t)
	routes := []route{images, volumes, subnets, instances, instances, deletes}
	for _, refusing := range []int{2, 3} {
		for _, retryAfter := range []int{1, 60} {
			for name, requests := range map[string][]request{
				"steadily": steady(10, traffic(300, routes...)), "at once": traffic(300, routes...), "in turn": inTurn(traffic(100, routes...)),
			} {
				t.Run(fmt.Sprint(refusing, " name ", retryAfter, " s, ", name), func(t *testing.T) {
					requests := doom(within(5*time.Second, slices.Clone(requests)), func(r request) bool { return slices.Contains(routes[:refusing], r.route) })
					r := scenario{requests: requests, api: doomedGet(answer{status: 429, retryAfter: retryAfter})}.play(t, viaHTTP)
					atMost(t, "healthy requests failed", r.harmed(), 0)
				})
			}
		}
	}
}

func TestNorDoTheyHoldRequestsThatCouldWait(t *testing.T) {
	requests := doom(steady(5, traffic(1000, images, instances, instances, volumes, instances)), func(r request) bool { return r.route != instances })
	r := scenario{requests: requests, api: doomedGet(answer{status: 429, retryAfter: 60})}.play(t, viaHTTP)
	atMost(t, "slowest healthy request", r.took(1, healthy), time.Second)
}

func TestARouteIsTriedOnceInAWaitThatIsTheHosts(t *testing.T) {
	requests := within(5*time.Second, steady(10, traffic(1000, instances, subnets, images, volumes)))
	r := scenario{requests: requests, api: during(0, time.Hour, answer{status: 429, retryAfter: 30})}.play(t, viaHTTP)
	atMost(t, "calls in the first wait", r.count(func(c call) bool { return c.now < 29*time.Second }), 4)
	atMost(t, "calls within later ones", r.count(func(c call) bool { return c.now > 30*time.Second && c.now%(30*time.Second) > 2*time.Second }), 0)
}

func TestObjectsThatAreAlwaysRefusedAreNotTakenForALimit(t *testing.T) {
	long.Only(t)
	for name, requests := range map[string][]request{
		"steadily": steady(2, traffic(400, instances, subnets, images)), "at once": traffic(400, instances, subnets, images),
	} {
		for _, every := range []int{4, 10} {
			for retryAfter := range 2 {
				t.Run(fmt.Sprint(name, ", 1 in ", every, ", Retry-After ", retryAfter), func(t *testing.T) {
					requests := doom(slices.Clone(requests), func(r request) bool { return r.object*r.object%97%every == 1 })
					r := scenario{requests: requests, api: doomedGet(answer{status: 429, retryAfter: retryAfter})}.play(t, viaHTTP)
					atMost(t, "healthy requests failed", r.harmed(), 0)
					atMost(t, "slowest healthy request", r.took(1, healthy), time.Duration(1+retryAfter)*time.Minute)
					atMost(t, "calls", len(r.calls), 2*len(requests))
					r.wantStatus(t, doomed, refused.status)
					atMost(t, "slowest refused request", r.took(1, doomed), 10*time.Minute)
				})
			}
		}
	}
}

func TestAnEndlessRefusalEndsInTimeWhateverWaitItNames(t *testing.T) {
	for _, retryAfter := range []int{1, 31, 120} {
		r := scenario{requests: traffic(90, instances), api: during(0, patience, answer{status: 429, retryAfter: retryAfter})}.play(t, viaHTTP)
		atMost(t, "slowest request", r.took(1, all), 10*time.Minute)
		r.wantStatus(t, all, refused.status)
	}
}
