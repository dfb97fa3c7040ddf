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

// TestHarsherTrouble is TestNoHarm with more kinds of traffic and trouble: jobs of any
// size, slow calls, several broken routes, long named waits, chance faults, an API
// that comes and goes, and real limits.
func TestHarsherTrouble(t *testing.T) {
	long.Only(t)
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		g := generateHarsher(seed)
		if problem := g.compareHarsher(g.play(t, bare), g.play(t, viaHTTP)); problem != "" {
			t.Errorf("seed %d: %s: %v", seed, problem, g.story)
		}
	}
}

// compareHarsher is compare, with room for what other guarantees and the size of a job
// lay down.
func (g *generated) compareHarsher(direct, r *run) (problem string) {
	const allowance = 30 // retries that need not be earned
	lost := r.matching(func(o outcome) bool { return healthy(o) && o.failed() && !g.toldToWait(r, o) })
	unsent := r.matching(func(o outcome) bool { return o.calls == 0 && !g.toldToWait(r, o) })
	switch harmed := len(lost) - g.unsavable(direct, r); {
	case harmed > direct.harmed():
		return fmt.Sprintf("%d healthy requests failed, and %d without Sluice", harmed, direct.harmed())
	case g.limited && !g.faults && g.requests[0].deadline == 0 && len(lost) > 0:
		return fmt.Sprintf("%d requests were lost to a limit", len(lost))
	case len(r.calls) > 2*len(direct.calls)+allowance && !g.limited: // of which a bare client drops the excess
		return fmt.Sprintf("%d calls, and %d without Sluice", len(r.calls), len(direct.calls))
	case len(unsent) > 0 && !g.paced:
		return fmt.Sprintf("%d requests were not sent, such as %+v", len(unsent), unsent[0])
	}
	return ""
}

// toldToWait reports whether a request could not outlast a wait that the server named
// for its route.
func (g *generated) toldToWait(r *run, o outcome) bool {
	return o.deadline > 0 && slices.ContainsFunc(r.calls, func(c call) bool {
		end := c.now + time.Duration(c.retryAfter)*time.Second + 2*g.latency
		return c.retryAfter > 0 && (c.route == o.route || c.doomed && o.doomed || g.paced) && c.now <= o.ended && end >= o.began+o.deadline-time.Second
	})
}

func generateHarsher(seed int) *generated {
	g := &generated{Rand: rand.New(rand.NewPCG(uint64(seed), 1))}
	g.makeTraffic(menu{
		routes: []route{instances, subnets, images, volumes, deletes, updates, creates}, mostRoutes: 6,
		latencies: []time.Duration{20 * ms, 140 * ms, 140 * ms, 600 * ms, 3 * time.Second},
		size:      func() int { return pick(g, 30, 100, 200, 400) }, rates: []float64{0.5, 2, 10, 30, 100},
	})
	g.slack = 3 * g.latency
	g.makeTrouble(g.breakObjects, g.refuseRoutes, g.chanceFaults, g.flap, g.limitRate, g.strayRefusals, g.blip, g.outage)
	g.paced = g.limited || slices.ContainsFunc(g.spells, func(s spell) bool { return s.refuses })
	return g
}

// refuseRoutes has up to three routes always name a wait.
func (g *generated) refuseRoutes() {
	routes := g.routes[:min(1+g.IntN(3), max(1, len(g.routes)-1))]
	a, match := answer{status: pick(g, 429, 429, 503), retryAfter: pick(g, 1, 5, 60)}, func(r request) bool { return slices.Contains(routes, r.route) }
	g.refusing = routes
	doom(g.requests, match)
	g.troubles = append(g.troubles, always(func(c call) answer { return when(match(c.request), a) }))
	g.tell("all of %v get %+v", routes, a)
}

func (g *generated) chanceFaults() {
	share, salt, a := pick(g, 0.03, 0.1, 0.3), g.Uint64(), answer{status: pick(g, 500, 503, refusedConnection, hang)}
	g.faults = true
	g.troubles = append(g.troubles, always(func(c call) answer {
		return when(rand.New(rand.NewPCG(salt, uint64(c.index<<16+c.attempt))).Float64() < share, a)
	}))
	g.tell("%v of calls get %+v", share, a)
}

// flap is five blips, with as long between them.
func (g *generated) flap() {
	a, length, first := g.failure(), pick(g, time.Second, 4*time.Second), len(g.spells)
	if g.requests[len(g.requests)-1].at < 10*length { // a bare client would be done before the last
		g.blip()
		return
	}
	g.faults = true
	for i := range time.Duration(5) {
		g.spells = append(g.spells, spell{(2*i + 1) * length, (2*i + 2) * length, a.status == hang, a.status == http.StatusTooManyRequests || a.retryAfter > 0})
	}
	spells := g.spells[first:]
	g.troubles = append(g.troubles, always(func(c call) answer {
		return when(slices.ContainsFunc(spells, func(s spell) bool { return c.now >= s.from && c.now < s.to }), a)
	}))
	g.tell("%+v for every other %v", a, length)
}

func (g *generated) limitRate() {
	rate := pick(g, 0.2, 2, 20)
	l, retryAfter := limit{rate: rate, burst: max(1, rate*pick(g, 1.0, 3))}, g.IntN(2)
	if g.IntN(2) == 0 {
		l.routes = g.routes[:1]
	}
	g.troubles, g.limited = append(g.troubles, limited(retryAfter, l)), true
	g.tell("a limit of %s, with Retry-After %d", fmt.Sprintf("%+v", l), retryAfter)
}
