package instant

import (
	"testing"
	"time"
)

func TestATimeThatIsNotSetNeverWinsOrMoves(t *testing.T) {
	var none time.Time
	first, second := time.Unix(1, 0), time.Unix(2, 0)
	for i, tc := range [][2]time.Time{
		{Later(first, second), second}, {Later(second, first), second}, {Later(first, none), first},
		{Sooner(first, second), first}, {Sooner(second, first), first}, {Sooner(second, none), second}, {Sooner(none, second), second},
		{Shifted(first, time.Second), second}, {Shifted(none, time.Second), none},
	} {
		if !tc[0].Equal(tc[1]) {
			t.Errorf("case %d: got %v, want %v", i, tc[0], tc[1])
		}
	}
}
