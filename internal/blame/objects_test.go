package blame

import (
	"strings"
	"testing"
)

// In a script, a is a first try that is accepted and F one that is refused. 1, 2 and 3
// are refusals of a member's first, second and third retry. + is a first retry that gets
// through, * a later one, and - a long quiet. The limit has learned from every member.
func playObjects(script string) (atFault bool, forgot, wanted int) {
	var o Objects
	now, accepted := start, int64(0)
	failed := func(times int) *Record { return &Record{Streak: Streak{Failures: times}, Taught: 1} }
	for i, step := range script {
		switch call := int64(i + 1); step {
		case 'a':
			o.FirstTry(false)
			accepted = call
		case 'F':
			if o.FirstTry(true); o.Taught(now, call, accepted) {
				wanted++
			}
		case '+':
			o.Recovered(failed(1))
		case '*':
			o.Recovered(failed(2))
		case '-':
			now = now.Add(evidenceLasts)
		default:
			if o.Refused(now, failed(1+int(step-'0')), call, accepted) {
				forgot++
			}
		}
	}
	return o.AtFault(now), forgot, wanted
}

func TestWhenRefusalsAreAboutObjects(t *testing.T) {
	for name, tc := range map[string]struct {
		script string
		want   bool
	}{
		"one member, however often":       {"a1a2a3a3a3", false},
		"two members":                     {"a1a1a2", true},
		"retries refused together":        {"a111222", false},
		"where most calls are refused":    {"FaFFaFFaFFa1a1a2a2", false},
		"where nearly all are":            {strings.Repeat("FFFFFFFa1", 12), false},
		"one stray that gets through":     {"a1a1a2a2+", true},
		"two that get through":            {"a1a1a2a2++", false},
		"one that looked like the others": {"a1a1a2a2*", false},
		"long ago":                        {"a1a1a2-", false},
		"a little now and then":           {"a1a2-a1a2", false},
	} {
		if got, _, _ := playObjects(tc.script); got != tc.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func TestARetryIsWantedOnlyWhereNoneHasSettledIt(t *testing.T) {
	for script, want := range map[string]int{
		"FFFFFF": 0, "FaF": 0, "FaFaF": 1, "FaFaFaFaF": 2, "FaF+aFaFaF": 0, "FaF+aFaFaFaF": 1, "FaF+1aFaF": 1, "a1a1a2FF": 2,
	} {
		if _, _, got := playObjects(script); got != want {
			t.Errorf("%s: wanted %d times, not %d", script, got, want)
		}
	}
}

func TestALimitForgetsAgainOnlyIfMostOfItsNewLessonsWereInVain(t *testing.T) {
	for script, want := range map[string]int{"a1a1": 0, "a1a1a1": 1, "a1a1a1a1": 1, "a1a1a1a1a1": 2, "a1a1a1a1+a1a1": 1, "a1a1a1111111": 1} {
		if _, got, _ := playObjects(script); got != want {
			t.Errorf("%s: forgot %d times, not %d", script, got, want)
		}
	}
}
