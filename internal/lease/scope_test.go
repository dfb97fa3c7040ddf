package lease

import (
	"fmt"
	"maps"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/limit"
	"github.com/sluice-actors/sluice/internal/permit"
)

func TestTheLatestFindingOnARouteIsStoredAsItIs(t *testing.T) {
	s := Decode(limit.Config{}, nil, nil)
	s.Apply(Report{Routes: map[string]string{"GET /\xff": "a\xff", "GET /\xfe": "b %", "POST /": "c"}}, at(0))
	s.Apply(Report{Routes: map[string]string{"POST /": ""}}, at(time.Second))
	got := maps.Collect(Decode(limit.Config{}, encode(t, s), nil).RouteLimits())
	if want := (map[string]string{"GET /\xff": "a\xff", "GET /\xfe": "b %", "POST /": ""}); !maps.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestTheOldestFindingsOnRoutesAreDropped(t *testing.T) {
	s := Decode(limit.Config{}, nil, nil)
	for i := range maxRoutes + 1 {
		s.Apply(Report{Routes: map[string]string{fmt.Sprint(i): "own"}}, at(time.Duration(i)*time.Second))
	}
	if _, kept := s.Routes["0"]; kept || len(s.Routes) != maxRoutes {
		t.Errorf("got %d routes, with the oldest: %v", len(s.Routes), kept)
	}
	if s.Apply(Report{}, at(routeLifetime+maxRoutes*time.Second)); len(s.Routes) != 1 {
		t.Errorf("%d routes outlived their time, want only the newest", len(s.Routes))
	}
}

const route = "POST /"

// refuse reports that a call on route was refused at start, with a wait of a minute.
func refuse(s *State) {
	const wait = time.Minute
	stamp := s.Take(start, limit.Load{})
	s.Apply(Report{
		Member:      "a",
		Calls:       []Call{{stamp, start, permit.Outcome{Result: permit.Throttled, After: wait}}},
		PausedUntil: start.Add(wait), Refused: map[string]time.Time{route: start.Add(wait)},
	}, at(0))
}

func TestAPauseIsLiftedOnlyIfItWasARoutes(t *testing.T) {
	found := Report{Forget: true, Routes: map[string]string{route: "own"}}
	byRelease := func(s *State) *State {
		lastSeen := encode(t, s)
		s.Scope, s.Extended = Scope{}, false
		s.Learner.PausedUntil = instant.Later(s.Learner.PausedUntil, start.Add(time.Second))
		return Decode(limit.Config{}, encode(t, s), lastSeen)
	}
	for name, tc := range map[string]struct {
		events       func(*State) *State
		pause, route time.Duration
	}{
		"a refusal": {func(s *State) *State { refuse(s); return s }, time.Minute, time.Minute},
		"a refusal, and then the finding": {func(s *State) *State {
			refuse(s)
			s.Apply(found, at(0))
			return s
		}, 0, time.Minute},
		"the finding, and then a late report": {func(s *State) *State {
			s.Apply(found, at(0))
			refuse(s)
			return s
		}, 0, time.Minute},
		"a pause that the release set": {func(s *State) *State {
			s = byRelease(s)
			s.Apply(found, at(0))
			return s
		}, time.Second, 0},
		"a pause that the release only passed on": {func(s *State) *State {
			refuse(s)
			s = byRelease(s)
			s.Apply(found, at(0))
			return s
		}, 0, time.Minute},
	} {
		s := tc.events(Decode(limit.Config{}, nil, nil))
		left := func(end time.Time) time.Duration { return max(0, end.Sub(start)) }
		pause, named, held := left(s.Learner.PausedUntil), left(s.NamedUntil), left(maps.Collect(s.RouteRefusals())[route].Until)
		if pause != tc.pause || named != tc.pause || held != tc.route {
			t.Errorf("%s: got a pause of %v, %v of it named, and %v for the route; want %v and %v", name, pause, named, held, tc.pause, tc.route)
		}
	}
}
