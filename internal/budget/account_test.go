package budget

import (
	"slices"
	"testing"
	"time"
)

func TestWhatAnAccountAffords(t *testing.T) {
	for name, tc := range map[string]struct {
		firstTries, retries, wasted, refunded int
		want                                  [2]bool // for a request that has failed twice, and three times
	}{
		"its allowance":              {1, 30, 30, 0, [2]bool{true, true}},
		"no more at first":           {1, 31, 31, 0, [2]bool{false, false}},
		"half of the first tries":    {100, 50, 50, 0, [2]bool{true, true}},
		"no more of them in vain":    {100, 51, 51, 0, [2]bool{false, false}},
		"unless some got through":    {100, 51, 51, 1, [2]bool{true, true}},
		"three quarters in all":      {100, 76, 0, 0, [2]bool{true, false}},
		"only so much for long calm": {100 * memory, memory, memory, 0, [2]bool{false, false}},
	} {
		var a Account
		for range tc.firstTries {
			a.Begin(false)
		}
		for i := range tc.retries {
			if a.Begin(true); i < tc.wasted {
				a.Waste()
			}
		}
		if a.Refund(tc.refunded); [2]bool{a.Affords(2), a.Affords(3)} != tc.want {
			t.Errorf("%s: got %v and %v, want %v", name, a.Affords(2), a.Affords(3), tc.want)
		}
	}
}

func TestProbesSpreadOutUntilOneGetsThrough(t *testing.T) {
	var s Standby
	var gaps []time.Duration
	now := time.Unix(1e9, 0)
	for i := range 17 {
		s.Probe(now)
		s.Retried(now, i == 3, true)
		gap := max(0, s.ProbeAt().Sub(now))
		gaps, now = append(gaps, gap/time.Second), now.Add(gap)
	}
	if want := []time.Duration{1, 1, 2, 0, 1, 1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 1}; !slices.Equal(gaps, want) {
		t.Errorf("got gaps of %d s, want %d", gaps, want)
	}
}

func TestStubbornRetriesThatGetThroughAreACrowdUntilManyFail(t *testing.T) {
	var s Standby
	now := time.Unix(1e9, 0)
	for i := range 40 {
		s.Retried(now.Add(time.Duration(i)), i < crowdAfter, false)
		if want := i >= crowdAfter-1 && i < 32; s.Crowd() != want {
			t.Errorf("after %d retries: a crowd is %v", i+1, s.Crowd())
		}
	}
	if got := s.HopeAt().Sub(now); got != 31 {
		t.Errorf("last seen at retry %d, want 31", got)
	}
}

func TestProbesBehindALongQueueDoNotSpreadOut(t *testing.T) {
	for wait, want := range map[time.Duration]time.Duration{time.Second: 4 * time.Minute, longQueue: longQueue} {
		var s Standby
		now := time.Unix(1e9, 0)
		s.Probe(now.Add(-4 * time.Minute))
		s.Probe(now)
		s.Waited(now, wait)
		if gap, hope := s.ProbeAt().Sub(now), s.HopeAt().Equal(now); gap != want || hope != (wait == longQueue) {
			t.Errorf("after a wait of %v: a gap of %v, and hope is %v", wait, gap, hope)
		}
	}
}

func TestACrowdStartsTheProbesAnew(t *testing.T) {
	var s Standby
	now := time.Unix(1e9, 0)
	s.Probe(now)
	for range crowdAfter {
		s.Retried(now, true, false)
	}
	if !s.ProbeAt().IsZero() {
		t.Errorf("the next probe is in %v", s.ProbeAt().Sub(now))
	}
}
