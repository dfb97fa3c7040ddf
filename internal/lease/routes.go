package lease

import (
	"cmp"
	"iter"
	"maps"
	"net/url"
	"slices"
	"time"
)

const (
	// routeLifetime is how long a finding about a route is passed on. A server's
	// limits seldom change, and finding one again costs a few refusals.
	routeLifetime = 24 * time.Hour
	// maxRoutes bounds the state, which every lease reads and writes whole.
	maxRoutes = 64
)

// Route is the latest finding about one route.
type Route struct {
	// Limit is the URL-escaped name of the limit that the route is under. It is
	// "" if an earlier finding was withdrawn.
	Limit string    `json:"limit,omitempty"`
	At    time.Time `json:"at"`
}

// RouteLimits yields each route with the name of its limit, or "" for the quota's.
func (s *State) RouteLimits() iter.Seq2[string, string] {
	return func(yield func(route, limit string) bool) {
		for _, key := range slices.Sorted(maps.Keys(s.Routes)) {
			route, routeErr := url.QueryUnescape(key)
			limit, limitErr := url.QueryUnescape(s.Routes[key].Limit)
			if routeErr == nil && limitErr == nil && !yield(route, limit) {
				return
			}
		}
	}
}

// assignRoutes stores new findings, and drops the oldest ones.
func (s *State) assignRoutes(now time.Time, limits map[string]string) {
	if s.Routes == nil {
		s.Routes = map[string]Route{}
	}
	for route, limit := range limits {
		s.Routes[url.QueryEscape(route)] = Route{Limit: url.QueryEscape(limit), At: now}
	}
	maps.DeleteFunc(s.Routes, func(_ string, r Route) bool { return now.Sub(r.At) > routeLifetime })
	if len(s.Routes) > maxRoutes {
		newestFirst := slices.SortedFunc(maps.Keys(s.Routes), func(a, b string) int {
			return cmp.Or(s.Routes[b].At.Compare(s.Routes[a].At), cmp.Compare(a, b))
		})
		for _, key := range newestFirst[maxRoutes:] {
			delete(s.Routes, key)
		}
	}
}
