package noharm

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/long"
)

// limit is a token bucket on some routes, or on all if it names none.
type limit struct {
	routes      []route
	rate, burst float64
	name        string
}

// limited is an API with those limits, whose refusals name a wait of that many seconds.
func limited(retryAfter int, limits ...limit) func() func(call) answer {
	return func() func(call) answer {
		spent, last := make([]float64, len(limits)), time.Duration(0)
		return func(c call) (a answer) {
			var passed []int
			for i, l := range limits {
				spent[i] = max(0, spent[i]-l.rate*(c.now-last).Seconds())
				if l.routes == nil || slices.Contains(l.routes, c.route) {
					passed, a.scope = append(passed, i), l.name
					if spent[i]+1 > l.burst {
						a.status, a.retryAfter = refused.status, retryAfter
					}
				}
			}
			if last = c.now; a.status == 0 {
				for _, i := range passed {
					spent[i]++
				}
			}
			return a
		}
	}
}

func withAndWithoutHints(t *testing.T, requests []request, limits []limit, check func(*testing.T, *run)) {
	t.Helper()
	for retryAfter := range 2 {
		t.Run(fmt.Sprint("Retry-After ", retryAfter), func(t *testing.T) {
			r := scenario{requests: requests, api: limited(retryAfter, limits...)}.play(t, viaHTTP)
			atMost(t, "requests failed", r.harmed(), 0)
			atMost(t, "refusals", r.refusals(), 10+len(requests)*3/100)
			check(t, r)
		})
	}
}

func over(floor time.Duration, r *run, match func(outcome) bool) float64 {
	return float64(r.end(match)) / float64(floor)
}

func TestReadsDoNotWaitForALimitOnCreates(t *testing.T) {
	long.Only(t)
	limits := []limit{{routes: []route{creates}, rate: 2, burst: 4}, {routes: []route{instances}, rate: 100, burst: 200}}
	for name, reads := range map[string][]request{
		"10 a second":     steady(10, traffic(580, instances)),
		"50 a second":     steady(50, traffic(1000, instances)),
		"in turn":         inTurn(traffic(300, instances)),
		"that come later": after(20*time.Second, steady(20, traffic(400, instances))),
	} {
		t.Run(name, func(t *testing.T) {
			withAndWithoutHints(t, slices.Concat(traffic(120, creates), reads), limits, func(t *testing.T, r *run) {
				atMost(t, "median read", r.took(0.5, on(instances)), 150*ms)
				atMost(t, "slowest read", r.took(1, on(instances)), 3*time.Second)
				atMost(t, "creates over their floor", over(58*time.Second, r, on(creates)), 1.15)
			})
		})
	}
}

// Few reads are little evidence, so the host learns the limit before the route does.
func TestNorDoReadsThatAreFew(t *testing.T) {
	for retryAfter := range 2 {
		requests := slices.Concat(traffic(120, creates), steady(1, traffic(58, instances)))
		r := scenario{requests: requests, api: limited(retryAfter, limit{routes: []route{creates}, rate: 2, burst: 4})}.play(t, viaHTTP)
		atMost(t, "requests failed", r.harmed(), 0)
		atMost(t, "median read", r.took(0.5, on(instances)), 150*ms)
		atMost(t, "slowest read", r.took(1, on(instances)), time.Second)
		atMost(t, "refusals, for learning the limit twice", r.refusals(), 2*(10+len(requests)*3/100))
	}
}

func TestFloodsOnRoutesWithLimitsOfTheirOwnRunSideBySide(t *testing.T) {
	long.Only(t)
	limits := []limit{{routes: []route{creates}, rate: 2, burst: 4}, {routes: []route{instances}, rate: 50, burst: 100}}
	withAndWithoutHints(t, slices.Concat(traffic(120, creates), traffic(1600, instances)), limits, func(t *testing.T, r *run) {
		atMost(t, "reads over their floor", over(30*time.Second, r, on(instances)), 1.15)
		atMost(t, "creates over their floor", over(58*time.Second, r, on(creates)), 1.15)
	})
}

func TestRoutesThatShareALimitAreFoundTogether(t *testing.T) {
	limits := []limit{{routes: []route{creates, deletes}, rate: 4, burst: 8}}
	withAndWithoutHints(t, slices.Concat(traffic(240, creates, deletes), steady(10, traffic(580, instances))), limits, func(t *testing.T, r *run) {
		atMost(t, "median read", r.took(0.5, on(instances)), 150*ms)
		atMost(t, "writes over their floor", over(58*time.Second, r, on(creates, deletes)), 1.15)
	})
}

func TestTheHostsLimitAndARoutesAreBothInForce(t *testing.T) {
	long.Only(t)
	limits := []limit{{rate: 20, burst: 40}, {routes: []route{creates}, rate: 2, burst: 4}}
	withAndWithoutHints(t, slices.Concat(traffic(80, creates), traffic(960, instances, subnets)), limits, func(t *testing.T, r *run) {
		atMost(t, "time over the floor", over(50*time.Second, r, all), 1.15)
	})
}

func TestSixRoutesUnderOneLimitAreOneFlood(t *testing.T) {
	long.Only(t)
	six := []route{instances, subnets, images, creates, deletes, updates}
	var inPhases []request
	for _, one := range six {
		inPhases = append(inPhases, after(time.Duration(len(inPhases))*45*ms, traffic(220, one))...)
	}
	for name, requests := range map[string][]request{"mixed": traffic(1320, six...), "one after another": inPhases} {
		t.Run(name, func(t *testing.T) {
			withAndWithoutHints(t, requests, []limit{{rate: 20, burst: 40}}, func(t *testing.T, r *run) {
				atMost(t, "time over the floor", over(64*time.Second, r, all), 1.03)
				atMost(t, "refusals", r.refusals(), 22)
			})
		})
	}
}

func TestAScopeThatTheServerNamesNeedsNoFindingOut(t *testing.T) {
	api := limited(30, limit{[]route{images, volumes}, 0.1, 6, "search"}, limit{[]route{instances}, 100, 200, "core"})
	requests := slices.Concat(steady(2, traffic(10, images, volumes)), steady(30, traffic(300, instances)))
	r := scenario{requests: requests, api: api}.play(t, viaHTTP)
	atMost(t, "requests failed", r.harmed(), 0)
	atMost(t, "slowest read in the other scope", r.took(1, on(instances)), 300*ms)
	atMost(t, "calls in the scope during its wait", r.count(func(c call) bool { return c.route != instances && c.now > 3100*ms && c.now < 33*time.Second }), 0)
}

func TestDuringANamedWaitOneCallAtATimeTestsAnotherRoute(t *testing.T) {
	requests := slices.Concat(traffic(1, creates), after(time.Second, traffic(10, creates)), after(time.Second, traffic(16, instances, subnets)))
	inWait := func(c call) bool { return c.now > 0 && c.now < 10*time.Second }
	wait := answer{status: 429, retryAfter: 10}

	t.Run("and none once that is refused too", func(t *testing.T) {
		throughBoth(t, scenario{requests: requests, api: during(0, 10*time.Second, wait)}, func(t *testing.T, r *run) {
			atMost(t, "requests failed", r.harmed(), 0)
			atMost(t, "calls during the wait", r.count(inWait), 1)
		})
	})
	t.Run("and the refused route waits", func(t *testing.T) {
		api := always(func(c call) answer { return when(c.index == 0 && c.attempt == 0, wait) })
		throughBoth(t, scenario{requests: requests, api: api}, func(t *testing.T, r *run) {
			during := slices.DeleteFunc(slices.Clone(r.calls), func(c call) bool { return !inWait(c) })
			for i, c := range during {
				if c.route == creates || i > 0 && c.now-during[i-1].now < 140*ms {
					t.Fatalf("call %d during the wait: %+v", i, c)
				}
			}
			atMost(t, "time of the other routes", r.end(on(instances, subnets)), 4*time.Second)
		})
	})
}
