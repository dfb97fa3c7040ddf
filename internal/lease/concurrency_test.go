package lease

import (
	"maps"
	"testing"
	"time"
)

func TestPlacesAreDealtEvenlyUpToEachDemand(t *testing.T) {
	type places = map[string]int
	for _, tc := range []struct {
		places, turn  int
		demands, want places
	}{
		{9, 0, places{"a": 50, "b": 50, "c": 50}, places{"a": 3, "b": 3, "c": 3}},
		{9, 0, places{"a": 1, "b": 50, "c": 50}, places{"a": 1, "b": 4, "c": 4}},
		{9, 0, places{"a": 2, "b": 3, "c": 0, "d": -1}, places{"a": 2, "b": 3}},
		{10, 0, places{"a": 50, "b": 50, "c": 50}, places{"a": 4, "b": 3, "c": 3}},
		{10, 1, places{"a": 50, "b": 50, "c": 50}, places{"a": 3, "b": 4, "c": 3}},
		{2, 2, places{"a": 50, "b": 50, "c": 50}, places{"a": 1, "b": 0, "c": 1}},
		{2, -1, places{"a": 50, "b": 50, "c": 50}, places{"a": 1, "b": 0, "c": 1}},
		{2, 0, places{}, places{}},
	} {
		if got := fairParts(tc.places, tc.demands, tc.turn); !maps.Equal(got, tc.want) {
			t.Errorf("%d places on turn %d for %v: got %v, want %v", tc.places, tc.turn, tc.demands, got, tc.want)
		}
	}
}

func TestAPartOfACapGrowsOnlyOnceAnotherHasShrunk(t *testing.T) {
	const most = 10
	for name, tc := range map[string]struct {
		other  Added
		silent time.Duration
		part   int
		due    time.Duration
	}{
		"the other holds it all":        {Added{InFlight: 3, Waiting: 50, Cap: 10}, 0, 0, Span / 2},
		"its calls have yet to end":     {Added{InFlight: 8, Waiting: 50, Cap: 5}, 0, 2, Span / 2},
		"it is down to its half":        {Added{InFlight: 5, Waiting: 50, Cap: 5}, 0, 5, 2 * Span},
		"it needs little":               {Added{InFlight: 1, Cap: 1}, 0, 9, 2 * Span},
		"it has left slow calls behind": {Added{InFlight: 2, Waiting: 50, Cap: 5}, 2 * time.Second, 8, 2 * Span},
	} {
		s := &State{Members: map[string]Member{"other": {Seen: start.Add(-tc.silent), Added: tc.other}}}
		part, due := s.partOfCap(start, most, "me", Member{Added: Added{Waiting: 50}})
		if part != tc.part || due.Sub(start) != tc.due {
			t.Errorf("%s: got %d for %v, want %d for %v", name, part, due.Sub(start), tc.part, tc.due)
		}
	}
}
