package agenda

import (
	"slices"
	"testing"
	"time"
)

func TestEntriesComeOutWhenDueAndInOrder(t *testing.T) {
	type set struct{ entry, second int } // second 0 removes the entry
	for name, tc := range map[string]struct {
		sets      []set
		now, next int
		want      []int
	}{
		"empty":         {nil, 9, 0, nil},
		"in order":      {[]set{{0, 3}, {1, 1}, {2, 2}}, 9, 0, []int{1, 2, 0}},
		"only the due":  {[]set{{0, 3}, {1, 1}, {2, 2}}, 2, 3, []int{1, 2}},
		"moved":         {[]set{{0, 1}, {1, 2}, {0, 5}}, 4, 5, []int{1}},
		"removed":       {[]set{{0, 1}, {1, 2}, {2, 3}, {1, 0}}, 9, 0, []int{0, 2}},
		"removed twice": {[]set{{0, 1}, {1, 2}, {0, 0}, {0, 0}}, 9, 0, []int{1}},
	} {
		t.Run(name, func(t *testing.T) {
			at := func(second int) time.Time {
				if second == 0 {
					return time.Time{}
				}
				return time.Unix(int64(second), 0)
			}
			var a Agenda[int]
			entries := [...]Entry[int]{{Value: 0}, {Value: 1}, {Value: 2}}
			for _, s := range tc.sets {
				a.Set(&entries[s.entry], at(s.second))
			}
			var got []int
			for value, ok := a.Pop(at(tc.now)); ok; value, ok = a.Pop(at(tc.now)) {
				got = append(got, value)
			}
			if !slices.Equal(got, tc.want) || !a.Next().Equal(at(tc.next)) {
				t.Errorf("got %v and then %v, want %v and then %v", got, a.Next(), tc.want, at(tc.next))
			}
		})
	}
}
