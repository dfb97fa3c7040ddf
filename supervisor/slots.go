package supervisor

import (
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/list"
)

const (
	// A call hangs once it has taken hangLatencies of a route's latency, and at
	// least leastHang.
	leastHang     = time.Second
	hangLatencies = 8
	// A route that was used within activeFor has slots kept for it.
	activeFor = time.Minute
	// slotRecheck is how often to look again at slots that time alone may free.
	slotRecheck = 250 * time.Millisecond
)

// slots holds the calls in flight. Each depth of nesting has its own cap, since a
// nested call cannot wait for a slot of the calls that wait for it.
type slots struct {
	most   int
	soft   bool // the user has not asked for the cap
	depths []flight
}

type flight struct {
	claims list.List[*claim] // oldest first
	calls  int
}

func (s *slots) at(depth int) *flight {
	for len(s.depths) <= depth {
		s.depths = append(s.depths, flight{})
	}
	return &s.depths[depth]
}

func (s *slots) len() (calls int) {
	for _, f := range s.depths {
		calls += f.calls
	}
	return calls
}

func (s *slots) add(c *claim) {
	f := s.at(c.depth)
	f.claims.PushBack(&c.node)
	f.calls++
	if c.route.inFlight++; c.route.inFlight == 1 {
		c.route.busySince = c.call.At
	}
}

func (s *slots) remove(c *claim) {
	f := s.at(c.depth)
	f.claims.Remove(&c.node)
	f.calls--
	c.route.inFlight--
}

// hasSlot reports whether a call of the track may be in flight, and if not,
// whether time alone may change that.
//
// Calls that hang must not shut out the routes that work. A soft cap gives way by
// the number that hang, and to a deadline. A hard one keeps its last tenth for routes
// that have few, while another is in use or a transport's shows no sign of life.
func (g *gate) hasSlot(now time.Time, k track, depth int) (ok, recheck bool) {
	s, r := &g.slots, k.route
	calls, kept := s.at(depth).calls, (s.most+8)/10
	switch {
	case calls < s.most-kept:
		return true, false
	case s.soft && r.transport:
		return calls < s.most || k.stage == overdue && !g.timedOut(now, r) || s.replacesHung(now, r, depth), true
	case calls >= s.most:
		return false, false
	case depth > 0 || r.inFlight < kept:
		return true, false
	case r.transport && (r.answerAt.IsZero() || r.silentSince(r.hungBy(now))):
		return false, false
	}
	for _, other := range g.routes {
		if other.inFlight < kept && now.Sub(other.used) < activeFor {
			return false, true
		}
	}
	return true, false
}

// timedOut reports whether the route's calls are overdue for having been refused so
// long, and not for their deadlines.
func (g *gate) timedOut(now time.Time, r *route) bool {
	since := g.stalled(now, r)
	return !since.IsZero() && now.Sub(since) >= g.cfg.ThrottleTimeout
}

// replacesHung reports whether the calls that do not hang are under the cap. A
// route that is silent itself gets no more, nor does any from twice the cap on.
func (s *slots) replacesHung(now time.Time, r *route, depth int) bool {
	calls := s.at(depth).calls
	return calls < 2*s.most && !r.silentSince(r.hungBy(now)) && calls-s.hung(now, r, depth) < s.most
}

// hung counts the calls that hang, by the measure of a route, and those that have
// followed them on another route that is silent.
func (s *slots) hung(now time.Time, r *route, depth int) (calls int) {
	f, by := s.at(depth), r.hungBy(now)
	if f.calls == 0 || f.claims.Front().call.At.After(by) {
		return 0
	}
	for c := range f.claims.All() {
		if !c.call.At.After(by) || c.route != r && c.route.silentSince(by) {
			calls++
		}
	}
	return calls
}

// anyHang reports whether some route might count a call as hung.
func (s *slots) anyHang(now time.Time) bool {
	oldest := s.at(0).claims.Front()
	return oldest != nil && now.Sub(oldest.call.At) >= leastHang
}

// hangsAfter returns how long a call takes before it hangs by the route's measure, and
// hungBy the latest start of such a call.
func (r *route) hangsAfter() time.Duration      { return max(leastHang, hangLatencies*r.latency) }
func (r *route) hungBy(now time.Time) time.Time { return now.Add(-r.hangsAfter()) }

// silentSince reports whether the route has had calls in flight and no answer.
func (r *route) silentSince(t time.Time) bool {
	return r.inFlight > 0 && !instant.Later(r.busySince, r.answerAt).After(t)
}
