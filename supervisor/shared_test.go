package supervisor

import (
	"bytes"
	"encoding/json"
	"os"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
)

// stateV1 has every field of format 1. It is what users have stored: never edit it.
func stateV1(t testing.TB) []byte {
	t.Helper()
	state, err := os.ReadFile("testdata/state-v1.json")
	var compact bytes.Buffer
	if err == nil {
		err = json.Compact(&compact, state)
	}
	if err != nil {
		t.Fatal(err)
	}
	return compact.Bytes()
}

func TestAStateOfFormatOneOpensWhole(t *testing.T) {
	stored := stateV1(t)
	saved, err := json.Marshal(decodeShared(&QuotaConfig{}, stored))
	if err != nil || !bytes.Equal(saved, stored) {
		t.Errorf("got %v, and the state\n%s\nwant\n%s", err, saved, stored)
	}
}

// Whatever a store holds, an exchange must leave a state that can be used.
func FuzzStoredState(f *testing.F) {
	f.Add(stateV1(f))
	f.Add([]byte(`{"members":{},"learner":{"window":-1,"latency":-5,"cut":9}}`))
	f.Add([]byte(`{"members":{"a":{"wants":-1}},"learner":{"pace":1,"probe":{"horizon":1,"fold":1,"age":-1e308}}}`))
	f.Add([]byte(`{"members":{},"learner":{"latency":0,"estimate":{"runs":1}}}`))
	f.Fuzz(func(t *testing.T, stored []byte) {
		cfg, now := &QuotaConfig{TenantRate: 5}, time.Date(2026, 12, 19, 0, 24, 35, 0, time.UTC)
		state := decodeShared(cfg, stored)
		got := state.lease(now, ask{member: "me", permits: 10, tenants: map[string]int{"a": 3}})
		refused := permit.Stamp{At: now, Serial: state.Learner.Last.Serial}
		state.hear(news{refusals: []seenRefusal{{at: now, stamp: refused}}}, 0)
		if _, err := json.Marshal(state); err != nil {
			t.Fatalf("the state cannot be saved: %v", err)
		}
		if len(got.slots) > 10 || len(got.slots) == 0 && (got.due.IsZero() || got.due.Sub(now) > maxAbsence) {
			t.Fatalf("got %d permits, and the time %v to ask again", len(got.slots), got.due)
		}
	})
}
