package blame

import (
	"slices"
	"strings"
	"testing"
	"time"
)

var start = time.Unix(1e9, 0)

// In a script, x is a failure of the member, a an answer to another, and s a slow
// answer to a call from before the member's first.
func TestAMemberIsSuspectOnlyIfOthersAreAnsweredBetweenItsFailures(t *testing.T) {
	for script, want := range map[string]bool{
		"x": false, "xxxxx": false, "axxx": false, "xaxx": false, "xaaaax": false, "xsxsx": false, "xaxax": true, "xxaxxaxx": true,
	} {
		var s Streak
		answered := int64(0)
		for i, step := range script {
			switch call := int64(100 + i); step {
			case 'a':
				answered = call
			case 's':
				answered = max(answered, int64(i))
			default:
				s.Fail(call, answered, 0)
			}
		}
		if s.Suspect() != want {
			t.Errorf("%s: suspect is %v", script, s.Suspect())
		}
	}
}

func TestTheMoreOthersFailTheLessAFailureProves(t *testing.T) {
	for chance, want := range map[float64][3]int{0: {2, 3, 5}, 0.25: {2, 4, 8}, 1: {4, 9, 19}} {
		var s Streak
		var got [3]int // the failures that make it unlucky, suspect and certain
		for call := int64(0); got[2] == 0; call += 2 {
			s.Fail(call, call-1, chance)
			for i, is := range []bool{s.Unlucky(), s.Suspect(), s.Certain()} {
				if is && got[i] == 0 {
					got[i] = s.Failures
				}
			}
		}
		if got != want {
			t.Errorf("at a chance of %v: got %v, want %v", chance, got, want)
		}
	}
}

func TestATallyLeavesOutTheHitThatItJudgesAndForgetsOldOnes(t *testing.T) {
	for script, want := range map[string]float64{"": 0, "x": 0, "x.x.": 0.25, "xxxxx" + strings.Repeat(".", 29): 2.0 / 32} {
		var tally Tally
		for _, call := range script {
			tally.Add(call == 'x')
		}
		if got := tally.Chance(); got != want {
			t.Errorf("%q: got %v, want %v", script, got, want)
		}
	}
}

func TestARecordLastsUntilAnAnswerOrALongQuiet(t *testing.T) {
	var m Members
	one, other := Member{Route: "r", Object: 1}, Member{Route: "r", Request: 1}
	for i, step := range []struct {
		member Member
		at     time.Duration
		clear  bool
		want   int
	}{
		{one, 0, false, 1}, {one, 0, false, 2}, {other, 0, false, 1}, {one, forgetAfter - 1, false, 3},
		{one, 2 * forgetAfter, false, 1}, {one, 2 * forgetAfter, true, 1},
	} {
		if step.clear {
			m.Clear(step.member)
		}
		if got := m.Fail(start.Add(step.at), step.member, 1, 0, 0).Failures; got != step.want {
			t.Errorf("step %d: %d failures, want %d", i, got, step.want)
		}
	}
}

func TestRecordsAreBounded(t *testing.T) {
	var m Members
	for i := range uint64(2 * maxMembers) {
		m.Fail(start, Member{Request: i}, 1, 0, 0)
	}
	if m.records.Len() != maxMembers || m.Find(Member{Request: 0}) != nil || m.Find(Member{Request: 2*maxMembers - 1}) == nil {
		t.Errorf("%d records, want the latest %d", m.records.Len(), maxMembers)
	}
}

// play runs a script in which a small letter is an accepted call on that route, a
// capital a refused one, and + an accepted trial. Calls are 100 ms apart.
func play(script string) (*Scope, time.Time) {
	s, now := new(Scope), start
	for _, step := range script {
		now = now.Add(100 * time.Millisecond)
		route := strings.ToLower(string(step))
		if s.Sent(route); route != string(step) {
			s.Refused(now, now, route)
		} else {
			s.Accepted(now, step == '+')
		}
	}
	return s, now
}

func TestTheVerdictOnAScope(t *testing.T) {
	times := strings.Repeat
	for name, tc := range map[string]struct {
		script string
		pace   float64
		want   []string
	}{
		"no refusal":                        {times("ab", 50), 0, nil},
		"one route alone":                   {times("aaaA", 50), 10, nil},
		"one of two, by chance":             {times("ababbA", 5), 10, nil},
		"one of two, again and again":       {times("ababbA", 7), 10, []string{"a"}},
		"a rare route":                      {times(times("b", 19)+"A", 3), 10, []string{"a"}},
		"both of two":                       {times("ababbAabaB", 50), 10, nil},
		"a new route starts the count anew": {times("abcbcA", 4) + "B" + times("abcbcA", 4), 10, nil},
		"two of three":                      {times("abccbAaccB", 10), 10, []string{"a", "b"}},
		"routes that follow each other":     {times(times("b", 50)+times("a", 20)+"A", 20), 10, nil},
		"too many to be a group":            {"ABCDEFGHI" + times(times("z", 19)+"A", 9), 10, nil},
		"trials far above the pace":         {"aA" + times("+", 20), 2, []string{"a"}},
		"too few of them":                   {"aA" + times("a", 20) + times("+", 19), 2, nil},
		"trials that the pace explains":     {"aA" + times("+", 100), 6, nil},
	} {
		if s, now := play(tc.script); !slices.Equal(s.Verdict(now, tc.pace), tc.want) {
			t.Errorf("%s: got %v, want %v", name, s.Verdict(now, tc.pace), tc.want)
		}
	}
}

func TestRefusalsOfCallsThatWereUnderWayTogetherCountOnce(t *testing.T) {
	s, now := play(strings.Repeat("b", 20) + "A")
	for range 10 {
		s.Refused(now.Add(time.Second), now, "a")
	}
	if got := s.Verdict(now, 10); got != nil {
		t.Errorf("got a verdict against %v", got)
	}
}

func TestHowManyTrialsMayGo(t *testing.T) {
	for script, want := range map[string][2]int{ // on route z: in a pause, and outside one
		"az": {0, 0}, "Z": {0, 0}, "A": {1, 1}, "A++++": {1, 3}, "AB++++": {0, 2}, "A++++B": {0, 1}, "ABC": {0, 0},
		"ABC" + strings.Repeat("z", 20) + "A": {0, 1},
	} {
		if s, _ := play(script); [2]int{s.Trials("z", true), s.Trials("z", false)} != want {
			t.Errorf("%s: got %d and %d, want %v", script, s.Trials("z", true), s.Trials("z", false), want)
		}
	}
	s, _ := play("A")
	if s.Share(); s.Trials("z", true) > 0 || s.Excuse("a", 1) {
		t.Error("a limit that the server says is on all routes is still in doubt")
	}
}

func TestExcusingTheLastRefusalLeavesNothingToLearnFrom(t *testing.T) {
	s, _ := play("AAB")
	got := []bool{s.Excuse("z", 1), s.Excuse("b", 1), s.Excuse("a", 0), s.Excuse("a", 1), s.Excuse("a", 1), s.Excuse("a", 1)}
	if want := []bool{false, false, false, false, true, false}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestARetryAfterALongWaitIsNotTakenForOneThatWasCrowdedOut(t *testing.T) {
	for others, want := range map[int]bool{0: false, maxMembers: true} {
		var m Members
		member := Member{Object: 1}
		m.Fail(start, member, 1, 0, 0)
		for i := range others {
			m.Fail(start, Member{Request: uint64(i + 1)}, 1, 0, 0)
		}
		r := m.Fail(start.Add(forgetAfter), member, 2, 0, 0)
		if r.Retried = true; r.Forgotten() != want {
			t.Errorf("beside %d others: forgotten is %v", others, r.Forgotten())
		}
	}
}
