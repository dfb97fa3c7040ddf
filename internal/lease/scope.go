package lease

import (
	"cmp"
	"iter"
	"maps"
	"net/url"
	"slices"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
)

const (
	// routeLifetime is how long a finding about a route is passed on. A server's
	// limits seldom change, and finding one again costs a few refusals.
	routeLifetime = 24 * time.Hour
	// refusalLifetime is how long a refusal is passed on as evidence.
	refusalLifetime = time.Minute
	// These bound the state, which every lease reads and writes whole.
	maxRoutes, maxRefusals = 64, 16
)

// AllRoutes is the route of a refusal that is known to concern every route.
const AllRoutes = ""

// Scope is what the processes know of which routes a limit is on. Names are
// URL-escaped, or JSON would merge those that are not UTF-8.
type Scope struct {
	// Routes has those that were found to have a limit of their own.
	Routes map[string]Route `json:"routes,omitempty"`
	// Refusals has the latest of each route.
	Refusals map[string]Refusal `json:"refusals,omitempty"`
	// Forgets counts the times that refusals turned out to have a narrower cause.
	Forgets int `json:"forgets,omitempty"`

	// NamedUntil ends the part of the pause that the server named. HeldUntil ends
	// the part that release 91309ed set, whose cause is unknown, so that it counts
	// as named and is never lifted.
	NamedUntil time.Time `json:"named_until,omitzero"`
	HeldUntil  time.Time `json:"held_until,omitzero"`
}

// Route is the latest finding about one route.
type Route struct {
	// Limit names the limit that the route is under. It is "" if an earlier finding
	// was withdrawn.
	Limit string    `json:"limit,omitempty"`
	At    time.Time `json:"at"`
}

// Refusal is the latest refusal on one route.
type Refusal struct {
	By string `json:"by"` // the member that met it
	// At is zero once the refusal is no evidence about this limit any more.
	At time.Time `json:"at,omitzero"`
	// Until is the end of the wait that the server named for the route.
	Until time.Time `json:"until,omitzero"`
}

// RouteLimits yields each route with the name of its limit, or "" for the quota's.
func (s *Scope) RouteLimits() iter.Seq2[string, string] {
	return func(yield func(route, limit string) bool) {
		for route, finding := range unescaped(s.Routes) {
			if limit, err := url.QueryUnescape(finding.Limit); err == nil && !yield(route, limit) {
				return
			}
		}
	}
}

// RouteRefusals yields each route with its latest refusal.
func (s *Scope) RouteRefusals() iter.Seq2[string, Refusal] { return unescaped(s.Refusals) }

func unescaped[V any](byRoute map[string]V) iter.Seq2[string, V] {
	return func(yield func(string, V) bool) {
		for _, key := range slices.Sorted(maps.Keys(byRoute)) {
			if route, err := url.QueryUnescape(key); err == nil && !yield(route, byRoute[key]) {
				return
			}
		}
	}
}

func (s *Scope) assignRoutes(now time.Time, limits map[string]string) {
	for route, limit := range limits {
		put(&s.Routes, route, Route{Limit: url.QueryEscape(limit), At: now})
	}
	prune(s.Routes, now, maxRoutes, func(r Route) time.Time { return r.At.Add(routeLifetime) })
}

func (s *Scope) noteRefusals(member string, refused map[string]time.Time, now Clock) {
	for route, until := range refused {
		earlier := s.Refusals[url.QueryEscape(route)]
		put(&s.Refusals, route, Refusal{By: member, At: now.Store, Until: instant.Later(earlier.Until, now.ToStore(until))})
	}
	prune(s.Refusals, now.Store, maxRefusals, func(r Refusal) time.Time { return instant.Later(r.At.Add(refusalLifetime), r.Until) })
}

func (s *Scope) allHaveOwnLimits(refused map[string]time.Time) bool {
	for route := range refused {
		if s.Routes[url.QueryEscape(route)].Limit == "" {
			return false
		}
	}
	return len(refused) > 0
}

func put[V any](byRoute *map[string]V, route string, value V) {
	if *byRoute == nil {
		*byRoute = map[string]V{}
	}
	(*byRoute)[url.QueryEscape(route)] = value
}

// prune drops the entries that have expired, and then those nearest to it until at
// most that many are left.
func prune[V any](entries map[string]V, now time.Time, most int, expiry func(V) time.Time) {
	maps.DeleteFunc(entries, func(_ string, v V) bool { return expiry(v).Before(now) })
	if len(entries) <= most {
		return
	}
	lastingFirst := slices.SortedFunc(maps.Keys(entries), func(a, b string) int {
		return cmp.Or(expiry(entries[b]).Compare(expiry(entries[a])), cmp.Compare(a, b))
	})
	for _, key := range lastingFirst[most:] {
		delete(entries, key)
	}
}

// forget drops what refusals have taught. The waits of their routes stay.
func (s *State) forget() {
	s.Forget()
	s.Forgets++
	s.NamedUntil = s.HeldUntil
	for route, refusal := range s.Refusals {
		refusal.At = time.Time{}
		s.Refusals[route] = refusal
	}
}

// notePauseByRelease is for a state that release 91309ed wrote last.
func (s *State) notePauseByRelease() {
	if until := s.Learner.PausedUntil; until.After(s.knownPause) {
		s.HeldUntil, s.NamedUntil = until, instant.Later(s.NamedUntil, until)
	}
}

func (s *Scope) shift(d time.Duration) {
	s.NamedUntil, s.HeldUntil = instant.Shifted(s.NamedUntil, d), instant.Shifted(s.HeldUntil, d)
	for name, route := range s.Routes {
		route.At = instant.Shifted(route.At, d)
		s.Routes[name] = route
	}
	for name, refusal := range s.Refusals {
		refusal.At, refusal.Until = instant.Shifted(refusal.At, d), instant.Shifted(refusal.Until, d)
		s.Refusals[name] = refusal
	}
}
