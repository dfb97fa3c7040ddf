package lease

import (
	"bytes"
	"encoding/json"
	"os"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/limit"
	"github.com/sluice-actors/sluice/internal/permit"
)

const ms = time.Millisecond

// start is just after the last write of the states in testdata.
var start = time.Date(2026, 12, 19, 0, 24, 35, 0, time.UTC)

// at is a Clock on which the store and the process agree.
func at(d time.Duration) Clock { return Clock{Store: start.Add(d), Local: start.Add(d)} }

// stored returns a state in testdata. They are what users have stored: never edit one.
func stored(t testing.TB, name string) []byte {
	t.Helper()
	state, err := os.ReadFile("testdata/" + name)
	var compact bytes.Buffer
	if err == nil {
		err = json.Compact(&compact, state)
	}
	if err != nil {
		t.Fatal(err)
	}
	return compact.Bytes()
}

func encode(t testing.TB, s *State) []byte {
	t.Helper()
	saved, err := json.Marshal(s)
	if err != nil {
		t.Fatalf("the state cannot be saved: %v", err)
	}
	return saved
}

func TestAStateOfFormatOneOpensWhole(t *testing.T) {
	for _, name := range []string{"state-v1.json", "state-v1-extended.json"} {
		state := stored(t, name)
		if saved := encode(t, Decode(limit.Config{}, state, nil)); !bytes.Equal(saved, state) {
			t.Errorf("got the state\n%s\nwant\n%s", saved, state)
		}
	}
}

func TestWhatAStoreHasLostComesFromTheStateLastSeen(t *testing.T) {
	plain, extended := stored(t, "state-v1.json"), stored(t, "state-v1-extended.json")
	with := func(state []byte, change func(*State)) []byte {
		s := Decode(limit.Config{}, state, nil)
		change(s)
		return encode(t, s)
	}
	anHourOn := func(s *State) { s.shift(time.Hour) }
	emptied := with(plain, func(s *State) { s.Extended = true })
	for name, tc := range map[string]struct{ stored, want []byte }{
		"missing":                      {nil, extended},
		"garbled":                      {[]byte(`{"learner":`), extended},
		"unsound":                      {[]byte(`{"learner":{"pace":-1},"members":{}}`), extended},
		"rewritten by the release":     {plain, with(extended, func(s *State) { s.Extended = false })},
		"emptied by a present process": {emptied, emptied},
		"rewritten by the release for an hour": {with(plain, anHourOn), with(with(plain, anHourOn), func(s *State) {
			s.Scope = Decode(limit.Config{}, extended, nil).Scope
		})},
	} {
		if got := encode(t, Decode(limit.Config{}, tc.stored, extended)); !bytes.Equal(got, tc.want) {
			t.Errorf("%s: got the state\n%s\nwant\n%s", name, got, tc.want)
		}
	}
}

// Whatever a store holds, an exchange must leave a state that can be used.
func FuzzStoredState(f *testing.F) {
	f.Add(stored(f, "state-v1.json"))
	f.Add(stored(f, "state-v1-extended.json"))
	f.Add([]byte(`{"members":{},"learner":{"window":-1,"latency":-5,"cut":9}}`))
	f.Add([]byte(`{"members":{"a":{"wants":-1}},"learner":{"pace":1,"probe":{"horizon":1,"fold":1,"age":-1e308}}}`))
	f.Add([]byte(`{"members":{},"learner":{"latency":0,"estimate":{"runs":1}}}`))
	f.Fuzz(func(t *testing.T, stored []byte) {
		s := Decode(limit.Config{TenantRate: 5}, stored, nil)
		s.FollowClock("me", Clock{}, at(0))
		got := s.Grant(start, Request{Member: "me", Load: limit.Load{Waiting: 10}, Permits: 10, Tenants: map[string]int{"a": 3}})
		refused := permit.Stamp{At: start, Serial: s.Learner.Last.Serial}
		s.Apply(Report{Calls: []Call{{refused, start, permit.Outcome{Result: permit.Throttled}}}}, at(0))
		encode(t, s)
		if due := instant.Sooner(got.Due, got.CapDue); len(got.Permits) > 10 || len(got.Permits) == 0 && (due.IsZero() || due.Sub(start) > mostAbsence) {
			t.Fatalf("got %d permits, and the time %v to ask again", len(got.Permits), due)
		}
	})
}
