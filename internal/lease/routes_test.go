package lease

import (
	"fmt"
	"maps"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/limit"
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
