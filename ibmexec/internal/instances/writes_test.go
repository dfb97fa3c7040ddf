package instances

import (
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/fresh"
)

func TestAWriteChangesTheVersionsOfWhatItTouches(t *testing.T) {
	now := time.Unix(0, 0)
	for _, tc := range []struct {
		id       string
		broad    bool
		a, other bool // whether their versions change
	}{{"a", false, true, false}, {"%41", false, true, false}, {"", false, false, false}, {"", true, true, true}} {
		l := &writeLog{life: life}
		versions := func(at time.Time) [3]uint64 {
			return [3]uint64{l.version("a", at), l.version("b", at), l.listVersion(at)}
		}
		before, end := versions(now), l.begin(tc.id, tc.broad, now)
		during := versions(now)
		end(now.Add(time.Second))
		inDoubt, after := versions(now), versions(now.Add(time.Second))
		for i, changes := range [3]bool{tc.a, tc.other, true} {
			if (during[i] == fresh.Unsettled) != changes || inDoubt[i] != during[i] || (after[i] > before[i]) != changes {
				t.Errorf("%+v: version %d went through %d, %d, %d and %d", tc, i, before[i], during[i], inDoubt[i], after[i])
			}
		}
	}
}

func TestAWriteIsForgottenOnceAllThatPrecededItHasExpired(t *testing.T) {
	l, now := &writeLog{life: life}, time.Unix(1, 0)
	l.begin("old", false, now)(now)
	l.begin("under way", false, now)
	l.begin("recent", false, now)(now.Add(life))
	l.begin("new", false, now.Add(life+time.Second))
	if len(l.byID) != 3 || l.byID["old"] != nil {
		t.Errorf("got %v", l.byID)
	}
}
