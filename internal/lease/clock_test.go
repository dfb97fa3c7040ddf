package lease

import (
	"regexp"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/limit"
)

func TestAPauseKeepsItsLengthWhenTheStoresClockSteps(t *testing.T) {
	const elapsed = 3 * time.Second
	// Members a and b wrote at start, when a pause of 30 s began.
	for name, tc := range map[string]struct {
		step    time.Duration
		writers []string
		left    time.Duration
	}{
		"no step":                          {0, []string{"a", "b", "new"}, 27 * time.Second},
		"a slow reply":                     {-400 * ms, []string{"a", "b"}, 27400 * ms},
		"back":                             {-time.Minute, []string{"a"}, 27 * time.Second},
		"back by less than has elapsed":    {-2 * time.Second, []string{"a"}, 27 * time.Second},
		"forward":                          {time.Minute, []string{"a"}, 27 * time.Second},
		"back, and followed only once":     {-time.Minute, []string{"a", "b", "new"}, 27 * time.Second},
		"forward, and followed only once":  {time.Minute, []string{"a", "b", "new"}, 27 * time.Second},
		"back, seen by a new process":      {-time.Minute, []string{"new"}, 30 * time.Second},
		"back, and put right by a member":  {-time.Minute, []string{"new", "a"}, 27 * time.Second},
		"forward by more than a route has": {48 * time.Hour, []string{"a"}, 27 * time.Second},
	} {
		s := Decode(limit.Config{}, nil, nil)
		s.Apply(Report{PausedUntil: start.Add(30 * time.Second), Routes: map[string]string{"POST /": "own"}}, at(0))
		s.Grant(start, busy("a"))
		s.Grant(start, busy("b"))

		now := Clock{Store: start.Add(elapsed + tc.step), Local: start.Add(elapsed)}
		for _, member := range tc.writers {
			s.FollowClock(member, map[string]Clock{"a": at(0), "b": at(0)}[member], now)
			s.Apply(Report{}, now)
			s.Grant(now.Store, busy(member))
		}
		if left := s.Learner.PausedUntil.Sub(now.Store); left != tc.left || len(s.Routes) != 1 {
			t.Errorf("%s: %v of the pause and %d routes are left, want %v and 1", name, left, len(s.Routes), tc.left)
		}
	}
}

func TestAStepMovesEveryTimeInTheState(t *testing.T) {
	s := Decode(limit.Config{}, stored(t, "state-v1-extended.json"), nil)
	times := regexp.MustCompile(`\d{4}-\d\d-\d\dT`)
	before := len(times.FindAll(encode(t, s), -1))
	s.shift(-48 * time.Hour)
	after := times.FindAllString(string(encode(t, s)), -1)
	for _, day := range after {
		if day != "2026-12-17T" || len(after) != before {
			t.Fatalf("a time was missed: %s", encode(t, s))
		}
	}
	if before == 0 {
		t.Error("the state has no times")
	}
}
