package blame

import "testing"

// In a script, a is a first try that is accepted and F one that is refused. 1, 2 and 3
// are refusals of a member's first, second and third retry. + is a first retry that gets
// through, * a later one, and - a long quiet.
func playObjects(script string) (atFault bool, shown, wanted int) {
	o := new(Objects)
	now, accepted := start, int64(0)
	for i, step := range script {
		switch call := int64(i + 1); step {
		case 'a':
			o.FirstTry(false, call, accepted)
			accepted = call
		case 'F':
			if o.FirstTry(true, call, accepted); o.WantsRetry(now) {
				wanted++
			}
		case '+':
			o.Recovered(1)
		case '*':
			o.Recovered(2)
		case '-':
			now = now.Add(evidenceLasts)
		default:
			if o.Refused(now, int(step-'0'), call, accepted) {
				shown++
			}
		}
	}
	return o.AtFault(now), shown, wanted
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
		"one stray that gets through":     {"a1a1a2a2+", true},
		"two that get through":            {"a1a1a2a2++", false},
		"one that looked like the others": {"a1a1a2a2*", false},
		"long ago":                        {"a1a1a2-", false},
		"a little now and then":           {"a1a2-a1a2", false},
	} {
		if got, shown, _ := playObjects(tc.script); got != tc.want || got && shown == 0 {
			t.Errorf("%s: got %v, shown %d times", name, got, shown)
		}
	}
}

func TestARetryIsWantedOnlyWhereNoneHasSettledIt(t *testing.T) {
	for script, want := range map[string]int{
		"FFFFFF": 0, "FaF": 0, "FaFaF": 1, "FaFaFaFaF": 2, "FaF+aFaFaF": 0, "FaF+aFaFaFaF": 1, "FaF+1aFaF": 1, "a1a1a2FaFaFaFaF": 0,
	} {
		if _, _, got := playObjects(script); got != want {
			t.Errorf("%s: wanted %d times, not %d", script, got, want)
		}
	}
}
