package budget

import (
	"testing"
	"time"
)

func TestWhatCanBeSpent(t *testing.T) {
	type step struct {
		wait time.Duration
		earn float64
		want int // retries that can then be spent
	}
	for name, tc := range map[string]struct {
		floor, size int
		steps       []step
	}{
		"it starts at its floor":        {10, 100, []step{{want: 10}, {want: 0}}},
		"time fills it by degrees":      {10, 100, []step{{want: 10}, {wait: 30 * time.Second, want: 5}}},
		"time fills it only to a floor": {10, 100, []step{{want: 10}, {wait: time.Hour, want: 10}}},
		"calls fill it to its size":     {10, 100, []step{{earn: 50, want: 60}, {earn: 500, want: 100}}},
		"time takes nothing away":       {10, 100, []step{{earn: 50, wait: time.Hour, want: 60}}},
		"parts of a retry add up":       {1, 100, []step{{want: 1}, {earn: 0.5, want: 0}, {earn: 0.5, want: 1}}},
		"the size bounds the floor":     {10, 3, []step{{want: 3}, {wait: time.Hour, want: 3}}},
		"a step back costs nothing":     {10, 100, []step{{want: 10}, {wait: -time.Hour, earn: 2, want: 2}}},
	} {
		t.Run(name, func(t *testing.T) {
			b, now := New(tc.floor, tc.size, time.Minute), time.Unix(1e9, 0)
			for i, s := range tc.steps {
				now = now.Add(s.wait)
				b.Earn(s.earn)
				got := 0
				for got <= tc.size && b.Spend(now) {
					got++
				}
				if got != s.want {
					t.Fatalf("step %d: spent %d, want %d", i, got, s.want)
				}
			}
		})
	}
}
