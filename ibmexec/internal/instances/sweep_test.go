package instances

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/ibmexec/internal/payload"
)

const life = 10 * time.Second

// api stands for a fleet whose list has the instances from 0 on, 100 a page.
type api struct {
	size      int
	listFails bool
	endless   bool
}

// play gets the last n instances in turn, the worst order, and returns the calls.
func (a api) play(s *sweep, n int, now time.Time) (calls int) {
	listed := 0
	for i := a.size - 1; i >= a.size-n; i-- {
		s.get(fmt.Sprint("instance-", i), i >= 0 && i < listed, now, life)
		for lists := s.lists; (i < 0 || i >= listed) && s.lists == lists && s.wantsPage(); calls++ {
			if a.listFails {
				s.failed()
				continue
			}
			page := payload.Page{Total: a.size, Instances: make([]json.RawMessage, max(0, min(askedLimit, a.size-s.listing.seen)))}
			if listed = max(listed, s.listing.seen+len(page.Instances)); s.listing.seen+askedLimit < a.size || a.endless {
				page.Next = "more"
			}
			s.read(page)
		}
		if i < 0 || i >= listed {
			calls++
		}
	}
	return calls
}

func TestASweepListsOnlyWhenThatLooksCheaper(t *testing.T) {
	for name, tc := range map[string]struct {
		api         api
		gets, calls []int // of sweeps that follow each other
	}{
		"one page":                  {api{size: 100}, []int{100, 100}, []int{3, 3}},
		"ten pages":                 {api{size: 1000}, []int{1000, 1000}, []int{14, 12}},
		"two gets":                  {api{size: 100}, []int{2, 2}, []int{2, 2}},
		"a few, again and again":    {api{size: 1000}, []int{5, 5, 5}, []int{14, 5, 5}},
		"a few, and then all":       {api{size: 1000}, []int{3, 1000}, []int{4, 14}},
		"lone gets between sweeps":  {api{size: 1000}, []int{1000, 1, 1000}, []int{14, 1, 12}},
		"a corner of a large fleet": {api{size: 100_000}, []int{100, 100}, []int{101, 100}},
		"a list that fails":         {api{size: 100, listFails: true}, []int{100}, []int{105}},
		"gets of what is gone":      {api{size: 10}, []int{110}, []int{108}},
	} {
		var got []int
		s, now := new(sweep), time.Unix(0, 0)
		for _, n := range tc.gets {
			got, now = append(got, tc.api.play(s, n, now)), now.Add(2*time.Minute)
		}
		if !slices.Equal(got, tc.calls) {
			t.Errorf("%s: got %v calls, want %v", name, got, tc.calls)
		}
	}
}

func TestAListWithoutAnEndIsGivenUp(t *testing.T) {
	if calls := (api{size: 0, endless: true}).play(new(sweep), 20, time.Unix(0, 0)); calls > 3*20 {
		t.Errorf("20 gets took %d calls", calls)
	}
}

func TestTheFirstIDsOfASweepAreCountedExactly(t *testing.T) {
	for round := range 2000 {
		var set idSet
		for i := range 2 * exactIDs {
			set.add(fmt.Sprint("instance-", round*(i%exactIDs+1), "-", i%exactIDs))
		}
		if set.count != exactIDs {
			t.Fatalf("round %d: counted %d ids, want %d", round, set.count, exactIDs)
		}
	}
}
