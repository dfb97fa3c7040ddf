package noharm

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/supervisor"
)

var (
	broken      = answer{status: http.StatusInternalServerError}
	unavailable = answer{status: http.StatusServiceUnavailable}
	refused     = answer{status: http.StatusTooManyRequests}
)

func object(n int) func(request) bool     { return func(r request) bool { return r.object == n } }
func aimedAt(to route) func(request) bool { return func(r request) bool { return r.route == to } }

// during is an API that gives every call that answer for a while.
func during(from, length time.Duration, a answer) func() func(call) answer {
	return always(func(c call) answer { return when(c.now >= from && c.now < from+length, a) })
}

func TestABrokenObjectFailsAloneAndIsRemembered(t *testing.T) {
	sweep := doom(traffic(120, instances), object(9))
	throughBoth(t, scenario{requests: inTurn(slices.Concat(sweep, sweep)), api: doomedGet(broken)}, func(t *testing.T, r *run) {
		atMost(t, "healthy requests failed", r.harmed(), 0)
		r.wantStatus(t, doomed, broken.status)
		atMost(t, "slowest healthy request", r.took(1, healthy), 140*ms)
		atMost(t, "its calls in the second sweep", r.outcomes[129].calls, 1)
	})
}

func TestGetsInTurnAllOutlastABlip(t *testing.T) {
	for _, a := range []answer{unavailable, broken, {status: refusedConnection}} {
		for _, length := range []time.Duration{time.Second, 3 * time.Second} {
			t.Run(fmt.Sprint(a.status, " for ", length), func(t *testing.T) {
				throughBoth(t, scenario{requests: inTurn(traffic(100, instances)), api: during(2*time.Second, length, a)}, func(t *testing.T, r *run) {
					atMost(t, "requests failed", r.harmed(), 0)
					atMost(t, "cost of the blip", r.end(all)-100*140*ms, length+1500*ms)
				})
			})
		}
	}
}

func TestABlipOnSomeDeletesLeavesLaterGetsAlone(t *testing.T) {
	for blip, later := range map[time.Duration]time.Duration{time.Second: 10 * time.Second, 1500 * ms: 8 * time.Second} {
		requests := slices.Concat(traffic(5, deletes), after(later, inTurn(traffic(120, instances))))
		throughBoth(t, scenario{requests: requests, api: during(0, blip, unavailable)}, func(t *testing.T, r *run) {
			atMost(t, "requests failed", r.harmed(), 0)
			atMost(t, "slowest get", r.took(1, on(instances)), 140*ms)
		})
	}
}

func TestABrokenRouteHoldsBackNoOther(t *testing.T) {
	for _, a := range []answer{broken, unavailable, {status: 503, retryAfter: 1}, {status: hang}} {
		t.Run(fmt.Sprintf("%+v", a), func(t *testing.T) {
			requests := doom(steady(10, traffic(600, instances, images, instances, images, instances)), aimedAt(images))
			throughBoth(t, scenario{requests: requests, api: doomedGet(a)}, func(t *testing.T, r *run) {
				atMost(t, "healthy requests failed", r.harmed(), 0)
				atMost(t, "time of 19 in 20 healthy requests", r.took(0.95, healthy), 300*ms)
				atMost(t, "calls", len(r.calls), 2*len(requests))
			})
		})
	}
}

func TestABlipIsOutlastedBesideABrokenRoute(t *testing.T) {
	requests := slices.Concat(doom(steady(10, traffic(400, images)), aimedAt(images)), after(15*time.Second, inTurn(traffic(100, instances))))
	api := always(func(c call) answer { return when(c.doomed || c.now > 20*time.Second && c.now < 23*time.Second, broken) })
	throughBoth(t, scenario{requests: requests, api: api}, func(t *testing.T, r *run) {
		atMost(t, "healthy requests failed", r.harmed(), 0)
	})
}

func TestARequestThatIsAlwaysRefusedSlowsNobodyAndGetsItsRefusal(t *testing.T) {
	for name, requests := range map[string][]request{
		"among a flood":           traffic(101, instances),
		"among others that go on": steady(0.5, traffic(400, instances)),
	} {
		t.Run(name, func(t *testing.T) {
			calm := scenario{requests: requests[1:], api: doomedGet(refused)}.play(t, viaHTTP)
			throughBoth(t, scenario{requests: doom(requests, object(0)), api: doomedGet(refused)}, func(t *testing.T, r *run) {
				atMost(t, "healthy requests failed", r.harmed(), 0)
				atMost(t, "slowest healthy request", r.took(1, healthy), calm.took(1, all)*12/10)
				r.wantStatus(t, doomed, refused.status)
				atMost(t, "time of the refused request", r.took(1, doomed), 6*time.Minute)
			})
		})
	}
}

func TestARouteThatIsAlwaysRefusedSlowsNobodyAndGetsItsRefusals(t *testing.T) {
	for _, a := range []answer{refused, {status: 429, retryAfter: 1}} {
		for _, deadline := range []time.Duration{0, 10 * time.Second} {
			t.Run(fmt.Sprintf("%+v within %v", a, deadline), func(t *testing.T) {
				requests := within(deadline, steady(10, traffic(900, append(slices.Repeat([]route{instances}, 19), images)...)))
				throughBoth(t, scenario{requests: doom(requests, aimedAt(images)), api: doomedGet(a)}, func(t *testing.T, r *run) {
					atMost(t, "healthy requests failed", r.harmed(), 0)
					atMost(t, "time of 19 in 20 healthy requests", r.took(0.95, healthy), 200*ms)
					r.wantStatus(t, doomed, refused.status)
					atMost(t, "time of the refused requests", r.took(1, doomed), 6*time.Minute)
					atMost(t, "calls", len(r.calls), 1100)
				})
			})
		}
	}
}

func TestInAnOutageEachCallerGetsARealResponseAndTheAPILittleMore(t *testing.T) {
	for name, tc := range map[string]struct {
		requests     []request
		from, length time.Duration
	}{
		"900 reads through 12 s":      {steady(10, traffic(900, instances)), 30 * time.Second, 12 * time.Second},
		"a minute, on six routes":     {steady(2, traffic(120, instances, subnets, images, volumes, deletes, updates)), 0, time.Minute},
		"a minute, at low traffic":    {steady(0.33, traffic(20, instances, subnets)), 0, time.Minute},
		"a minute, in turn":           {inTurn(traffic(100, instances)), 0, time.Minute},
		"a minute, in a flood":        {traffic(500, instances, creates), 0, time.Minute},
		"a minute, and 5 s deadlines": {within(5*time.Second, traffic(500, instances, creates)), 0, time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			s := scenario{requests: tc.requests, api: during(tc.from, tc.length, unavailable)}
			direct := s.play(t, bare)
			throughBoth(t, s, func(t *testing.T, r *run) {
				t.Log("without Sluice:", direct.harmed())
				atMost(t, "requests failed", r.harmed(), direct.harmed())
				r.wantStatus(t, outcome.failed, unavailable.status)
				atMost(t, "calls", len(r.calls), len(direct.calls)*12/10)
				atMost(t, "slowest request", r.took(1, all), 20*time.Second)
			})
		})
	}
}

func TestSteadyTrafficWaitsOutABlip(t *testing.T) {
	throughBoth(t, scenario{requests: steady(30, traffic(300, instances)), api: during(2*time.Second, 3*time.Second, broken)}, func(t *testing.T, r *run) {
		atMost(t, "requests failed", r.harmed(), 0)
		atMost(t, "calls in the blip, of 90 requests", len(r.calls)-300, 20)
		atMost(t, "slowest request", r.took(1, all), 5*time.Second)
	})
}

func TestABacklogOutwaitsAnOutageThatABareClientWouldHaveMissed(t *testing.T) {
	s := scenario{requests: traffic(300, instances), quota: supervisor.QuotaConfig{Rate: 20}, api: during(5*time.Second, time.Minute, broken)}
	throughBoth(t, s, func(t *testing.T, r *run) {
		atMost(t, "requests failed", r.harmed(), 0)
		atMost(t, "calls", len(r.calls), 340)
		atMost(t, "time", r.end(all), 82*time.Second)
	})
}

func TestBrokenObjectsAtTheHeadOfABacklogDoNotHoldItForLong(t *testing.T) {
	requests := doom(traffic(300, instances), func(r request) bool { return r.object >= 20 && r.object < 60 })
	throughBoth(t, scenario{requests: requests, quota: supervisor.QuotaConfig{Rate: 20}, api: doomedGet(broken)}, func(t *testing.T, r *run) {
		atMost(t, "healthy requests failed", r.harmed(), 0)
		atMost(t, "time of the healthy ones, of at least 15 s", r.end(healthy), 22*time.Second)
	})
}

func TestCallsThatHangLeaveSlotsForOtherRoutes(t *testing.T) {
	requests := slices.Concat(doom(steady(50, traffic(500, images)), aimedAt(images)), steady(10, traffic(200, instances)))
	for most, peak := range map[int]int{0: 110, 40: 40} {
		s := scenario{requests: requests, quota: supervisor.QuotaConfig{MaxInFlight: most}, api: doomedGet(answer{status: hang})}
		throughBoth(t, s, func(t *testing.T, r *run) {
			atMost(t, "slowest healthy request", r.took(1, healthy), time.Second)
			atMost(t, "calls in flight", r.peak, peak)
		})
	}
}

func TestAWaitThatCannotBeOutlastedEndsRequestsAtOnce(t *testing.T) {
	s := scenario{requests: inTurn(traffic(3, instances)), api: during(0, time.Hour, answer{status: 429, retryAfter: 3600})}
	throughBoth(t, s, func(t *testing.T, r *run) {
		atMost(t, "calls", len(r.calls), 1)
		atMost(t, "time", r.end(all), time.Second)
		if first, last := r.outcomes[0], r.outcomes[2]; first.status != 429 || !strings.Contains(fmt.Sprint(last.err), "wait of 1h0m0s") {
			t.Errorf("got status %d and then %v, want 429 and then an error that names the wait", first.status, last.err)
		}
	})
}

func TestALateAnswerFromBeforeAnOutageDoesNotHideIt(t *testing.T) {
	requests := slices.Concat(traffic(1, instances), after(10*ms, traffic(30, subnets)))
	s := scenario{requests: requests, latency: 600 * ms, quota: supervisor.QuotaConfig{Rate: 20, Burst: 1}, api: during(20*ms, time.Minute, answer{status: refusedConnection})}
	throughBoth(t, s, func(t *testing.T, r *run) { atMost(t, "requests failed", r.harmed(), 0) })
}

func TestRoutesThatAreDownTogetherShareTheirProbes(t *testing.T) {
	s := scenario{requests: traffic(300, instances, subnets, images, volumes), quota: supervisor.QuotaConfig{Rate: 20}, api: during(5*time.Second, time.Minute, broken)}
	throughBoth(t, s, func(t *testing.T, r *run) {
		atMost(t, "requests failed", r.harmed(), 0)
		atMost(t, "calls", len(r.calls), 300*12/10)
	})
}

func TestTheDefaultCapCostsNoDeadlineOfASlowAPI(t *testing.T) {
	for _, deadline := range []time.Duration{10 * time.Second, 30 * time.Second} {
		for name, requests := range map[string][]request{"steadily": steady(50, traffic(600, creates)), "at once": traffic(400, creates)} {
			t.Run(fmt.Sprint(name, " within ", deadline), func(t *testing.T) {
				s := scenario{requests: doom(within(deadline, requests), object(150)), latency: 8 * time.Second, api: doomedGet(refused)}
				throughBoth(t, s, func(t *testing.T, r *run) { atMost(t, "requests failed", r.harmed(), 0) })
			})
		}
	}
}

func TestTheLastOfABacklogOutwaitsAnOutageToo(t *testing.T) {
	for _, length := range []time.Duration{12 * time.Second, time.Minute} {
		s := scenario{requests: traffic(21, instances), quota: supervisor.QuotaConfig{Rate: 4}, api: during(4900*ms, length, broken)}
		throughBoth(t, s, func(t *testing.T, r *run) { atMost(t, "requests failed", r.harmed(), 0) })
	}
}

func TestAnOutageIsProbedAtTheCostOfFewWrites(t *testing.T) {
	for name, tc := range map[string]struct {
		routes []route
		lost   int
	}{
		"with reads to probe with": {[]route{creates, instances}, 4},
		"with none":                {[]route{creates}, 14},
	} {
		t.Run(name, func(t *testing.T) {
			s := scenario{requests: traffic(300, tc.routes...), quota: supervisor.QuotaConfig{Rate: 10}, api: during(5*time.Second, time.Minute, broken)}
			throughBoth(t, s, func(t *testing.T, r *run) { atMost(t, "creates failed", r.harmed(), tc.lost) })
		})
	}
}

func TestARouteThatHangsLeavesSlotsOfACapForOneThatIsNew(t *testing.T) {
	requests := slices.Concat(doom(traffic(300, images), aimedAt(images)), within(3*time.Second, after(5*time.Second, steady(5, traffic(100, instances)))))
	for _, most := range []int{10, 100} {
		r := scenario{requests: requests, quota: supervisor.QuotaConfig{MaxInFlight: most}, api: doomedGet(answer{status: hang})}.play(t, viaHTTP)
		atMost(t, "healthy requests failed", r.harmed(), 0)
	}
}

func TestBrokenObjectsLeaveTimeForRequestsInTurnUnderOneDeadline(t *testing.T) {
	for _, a := range []answer{broken, refused} {
		requests := doom(inTurn(traffic(100, instances)), func(r request) bool { return r.object%10 == 5 })
		r := scenario{requests: requests, allEndAt: 30 * time.Second, api: doomedGet(a)}.play(t, viaHTTP)
		atMost(t, "healthy requests failed", r.harmed(), 0)
	}
}
