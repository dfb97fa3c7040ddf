package lease

import (
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/limit"
)

func TestTheCountIsExactOnlyWhileItCanShowTheKindOfLimit(t *testing.T) {
	for name, tc := range map[string]struct {
		change  func(*State, *Request)
		exact   bool
		permits int
	}{
		"a young estimate":         {func(*State, *Request) {}, true, 2},
		"one that has held":        {func(s *State, _ *Request) { s.Learner.Estimate.Runs = exactRuns + 1 }, false, 6},
		"a high rate":              {func(s *State, _ *Request) { s.Learner.Pace = 1000 }, false, 50},
		"a distant store":          {func(_ *State, r *Request) { r.Trip = 20 * ms }, false, 6},
		"a single call":            {func(_ *State, r *Request) { r.Load.Waiting, r.Permits = 1, 1 }, false, 1},
		"calls that cannot go yet": {func(_ *State, r *Request) { r.Ahead = r.Permits }, true, 0},
		"a process of the release in line": {func(s *State, _ *Request) {
			s.Members["old"] = Member{Seen: start, Since: start, Due: start.Add(time.Second), Wants: 5}
		}, false, 6},
	} {
		s, r := Decode(limit.Config{}, stored(t, "state-v1.json"), nil), busy("me")
		clear(s.Members)
		s.Learner.Estimate.Runs = 2
		tc.change(s, &r)
		if got := s.Grant(start, r); got.Exact != tc.exact || len(got.Permits) != tc.permits {
			t.Errorf("%s: got %d permits, exact: %v; want %d and %v", name, len(got.Permits), got.Exact, tc.permits, tc.exact)
		}
	}
}
