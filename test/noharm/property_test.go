package noharm

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/long"
)

var (
	seeds     = flag.Int("noharm.seeds", long.Pick(8, 300), "scenarios to play")
	firstSeed = flag.Int("noharm.first", 1, "seed of the first scenario")
)

// TestNoHarm wants Sluice to fail no more healthy requests than a bare client, to
// send each request, and to make at most twice the bare client's calls.
func TestNoHarm(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		checkSeed(t, seed)
	}
}

// TestRareScenarios plays kinds of scenario that few seeds give. The seeds hold only as
// long as generate draws as it does.
func TestRareScenarios(t *testing.T) {
	long.Only(t)
	for name, seed := range map[string]int{
		"refused objects on a route that hangs":         20,
		"refused objects among stray refusals":          1124,
		"a late answer from before an outage":           934,
		"a storm that ends shortly before the deadline": 1812,
		"hangs after refusals, and a short deadline":    2161,
		"a stray refusal among calls that hang":         2356,
		"a run of objects that answer 503, in a hurry":  1653,
		"a refused route with faults too, in a hurry":   7004,
		"an outage beside a route that is refused":      7026,
		"a storm among refused objects":                 434,
		"a storm among objects that answer 503":         704,
		"refused objects and strays, in a hurry":        763,
		"an outage before a route's first answer":       1287,
		"a flood into a minute of hangs":                4933,
		"strays in an outage of 503s":                   5524,
		"a storm beside a broken route":                 9099,
		"many objects that answer 503, and strays":      9407,
		"a storm that ends unseen before the deadline":  2641,
		"objects that name waits, after a storm":        4492,
		"an outage that names waits":                    5035,
		"an outage that passes for a limit at first":    6358,
		"hangs on a route that is always refused":       8365,
		"refused objects in a slow flood, in a hurry":   7836,
	} {
		t.Run(name, func(t *testing.T) { checkSeed(t, seed) })
	}
}

func checkSeed(t *testing.T, seed int) {
	t.Helper()
	g := generate(seed)
	direct := g.play(t, bare)
	for name, through := range map[string]client{"httpexec": viaHTTP, "ibmexec": viaIBM} {
		if problem := g.compare(direct, g.play(t, through)); problem != "" {
			t.Errorf("seed %d through %s: %s: %v", seed, name, problem, g.story)
		}
	}
}

func (g *generated) compare(direct, r *run) (problem string) {
	harmed, calls := r.harmed()-g.unsavable(direct, r), len(r.calls)
	unsent := r.matching(func(o outcome) bool { return o.calls == 0 })
	switch {
	case harmed > direct.harmed():
		return fmt.Sprintf("%d healthy requests failed, and %d without Sluice", harmed, direct.harmed())
	case calls > 2*len(direct.calls), g.onlyAnOutage && calls-g.overtaken(r) > len(direct.calls)*12/10:
		return fmt.Sprintf("%d calls, and %d without Sluice", calls, len(direct.calls))
	case len(unsent) > 0:
		return fmt.Sprintf("%d requests were not sent, such as %+v", len(unsent), unsent[0])
	case r.took(1, all) > time.Hour:
		return fmt.Sprintf("a request took %v", r.took(1, all))
	}
	return ""
}

// overtaken counts the requests that a spell failed before Sluice could know better.
// Each costs a call more, if it is to get through. Pacing takes time, so they may have
// been made before the spell; and refusals look like an ordinary limit at first.
func (g *generated) overtaken(r *run) int {
	const likeALimit = 2 * time.Second
	requests := map[int]bool{}
	for _, spell := range g.spells {
		for _, c := range r.calls {
			if spell.failed(c) && (c.at < spell.from || spell.refuses && c.now < spell.from+likeALimit) {
				requests[c.index] = true
			}
		}
	}
	return len(requests)
}

// unsavable counts the healthy requests that a bare client got through before a spell,
// that Sluice still held when it began, and that no retry could save: their deadline
// is too near, or they met a fault in it and must not be repeated.
func (g *generated) unsavable(direct, r *run) int {
	lost := map[int]bool{}
	for _, spell := range g.spells {
		faulted := map[int]bool{}
		for _, c := range r.calls {
			faulted[c.index] = faulted[c.index] || spell.failed(c) && c.status != http.StatusTooManyRequests
		}
		met := r.matching(func(o outcome) bool { return healthy(o) && o.at < spell.from && o.ended > spell.from && o.failed() })
		for _, o := range met {
			cannotWait := o.deadline > 0 && o.at+o.deadline < spell.over()+g.slack
			cannotRetry := faulted[o.object] && o.route == creates
			if (cannotWait || cannotRetry) && !direct.outcomes[o.object].failed() {
				lost[o.object] = true
			}
		}
	}
	return len(lost)
}

// spell is a time in which calls fail.
type spell struct {
	from, to time.Duration
	hangs    bool
	refuses  bool // with 429s, or with a wait that it names
}

func (s spell) failed(c call) bool {
	return c.now >= s.from && c.now < s.to && c.status != http.StatusOK
}

// over returns by when a client can have noticed the end of the spell, and called again.
func (s spell) over() time.Duration {
	const longestProbeGap, attemptTimeout = 5 * time.Second, 30 * time.Second
	if s.hangs {
		return s.to + attemptTimeout
	}
	return s.to + min(longestProbeGap, s.to-s.from)
}

// generated is a random scenario.
type generated struct {
	scenario
	*rand.Rand
	story  []string
	routes []route
	shape  shape

	troubles     []func() func(call) answer
	spells       []spell       // of traffic that is not in turn
	onlyAnOutage bool          // of a minute
	slack        time.Duration // that a request needs beyond the end of a spell, for slow calls
	refusing     []route       // always name a wait, so that few of their requests are sent
	paced        bool          // by a limit, or by what looks like one
	faults       bool          // healthy requests meet some
	limited      bool          // by a real limit
}

type shape string

const (
	inTurns  shape = "in turn"
	steadily shape = "steadily"
	flooding shape = "at once"
)

func pick[T any](g *generated, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g *generated) tell(format string, args ...any) {
	g.story = append(g.story, fmt.Sprintf(format, args...)+";")
}

func generate(seed int) *generated {
	g := &generated{Rand: rand.New(rand.NewPCG(uint64(seed), 0))}
	g.makeTraffic(menu{
		routes: []route{instances, subnets, images, deletes, updates, creates}, mostRoutes: 4,
		latencies: []time.Duration{20 * ms, 140 * ms, 140 * ms, 600 * ms},
		size:      func() int { return 100 + g.IntN(50) }, rates: []float64{0.5, 2, 10, 30},
	})
	g.makeTrouble(g.breakObjects, g.breakRoute, g.strayRefusals, g.blip, g.outage)
	return g
}

// makeTrouble makes an API that has one or two of those kinds of trouble.
func (g *generated) makeTrouble(kinds ...func()) {
	for n, kind := range g.Perm(len(kinds))[:1+g.IntN(2)] {
		if kinds[kind](); n > 0 {
			g.onlyAnOutage = false
		}
	}
	g.api = func() func(call) answer {
		var apis []func(call) answer
		for _, trouble := range g.troubles {
			apis = append(apis, trouble())
		}
		return func(c call) (a answer) {
			for _, api := range apis {
				a = cmp.Or(a, api(c))
			}
			return a
		}
	}
}

// menu is what traffic is drawn from.
type menu struct {
	routes     []route
	mostRoutes int
	latencies  []time.Duration
	size       func() int
	rates      []float64
}

func (g *generated) makeTraffic(m menu) {
	for _, i := range g.Perm(len(m.routes))[:1+g.IntN(m.mostRoutes)] {
		g.routes = append(g.routes, m.routes[i])
	}
	g.latency, g.shape = pick(g, m.latencies...), pick(g, inTurns, steadily, steadily, flooding)
	g.requests = traffic(m.size(), g.routes...)
	for i := range g.requests {
		g.requests[i].route = pick(g, g.routes...)
	}
	g.tell("%d requests of %v %s on %v", len(g.requests), g.latency, g.shape, g.routes)
	switch g.shape {
	case inTurns:
		inTurn(g.requests)
	case steadily:
		rate := pick(g, m.rates...)
		steady(rate, g.requests)
		g.tell("%v a second", rate)
	case flooding:
	}
	deadline := pick(g, 0, 0, 10*time.Minute, 30*time.Second, 5*time.Second)
	if deadline > 0 {
		deadline = max(deadline, 8*g.latency) // leaves time for pacing
	}
	within(deadline, g.requests)
	g.tell("deadline %v", deadline)
}

// failure returns a way to fail. A wait that the server names holds healthy requests
// too, by another guarantee, so it is one that their deadlines can outlast.
func (g *generated) failure() answer {
	a := answer{status: pick(g, 500, 502, 503, 503, 429, 429, refusedConnection, hang)}
	if (a.status == 429 || a.status == 503) && g.IntN(3) == 0 && !g.hurried() {
		a.retryAfter = 1
	}
	return a
}

func (g *generated) hurried() bool {
	deadline := g.requests[0].deadline
	return deadline > 0 && deadline < 10*time.Minute
}

// aim makes the requests that match always fail.
func (g *generated) aim(what string, match func(request) bool) {
	a := g.failure()
	doom(g.requests, match)
	g.troubles = append(g.troubles, always(func(c call) answer { return when(match(c.request), a) }))
	g.tell("%s get %+v", what, a)
}

func (g *generated) breakObjects() {
	n := len(g.requests)
	broken := g.Perm(n)[:pick(g, 1, 1, 3, n/10, n/4)]
	if g.IntN(4) == 0 {
		first := g.IntN(n - len(broken))
		for i := range broken {
			broken[i] = first + i
		}
	}
	g.aim(fmt.Sprint("objects ", broken), func(r request) bool { return slices.Contains(broken, r.object) })
}

func (g *generated) breakRoute() {
	broken := pick(g, g.routes...)
	g.aim(fmt.Sprint("all of ", broken), func(r request) bool { return r.route == broken })
}

func (g *generated) strayRefusals() {
	share, salt, a := pick(g, 0.01, 0.03, 0.1), g.Uint64(), answer{status: http.StatusTooManyRequests}
	if g.IntN(2) == 0 && !g.hurried() {
		a.retryAfter = 1
	}
	g.troubles = append(g.troubles, always(func(c call) answer {
		return when(rand.New(rand.NewPCG(salt, uint64(c.index<<16+c.attempt))).Float64() < share, a)
	}))
	g.tell("%v of calls get %+v", share, a)
}

func (g *generated) blip() { g.spell(pick(g, 300*ms, 1500*ms, 3*time.Second), g.IntN(3) == 0) }

func (g *generated) outage() {
	length := pick(g, 12*time.Second, time.Minute, time.Minute)
	g.spell(length, false)
	g.onlyAnOutage = length == time.Minute
}

// spell makes every call fail for a while, or every call of one route.
//
// Requests in turn meet it from a given one on, since each run has its own pace. A
// flood meets it from the start, or is cut by it.
func (g *generated) spell(length time.Duration, oneRoute bool) {
	a, only, trigger := g.failure(), pick(g, g.routes...), g.IntN(len(g.requests))
	from := g.requests[trigger].at
	g.faults = true
	if g.shape == flooding && g.IntN(2) == 0 {
		from = g.latency + time.Duration(g.IntN(500))*ms
	}
	if g.shape != inTurns {
		g.spells = append(g.spells, spell{from, from + length, a.status == hang, a.status == http.StatusTooManyRequests || a.retryAfter > 0})
	}
	g.troubles = append(g.troubles, func() func(call) answer {
		from, started := from, g.shape != inTurns
		return func(c call) answer {
			if !started && c.index >= trigger && !slices.Contains(g.refusing, c.route) {
				from, started = c.now, true
			}
			return when(started && c.now >= from && c.now < from+length && (!oneRoute || c.route == only), a)
		}
	})
	g.tell("%+v for %v from %v or request %d, on one route: %v", a, length, from, trigger, oneRoute)
}
