package lanes

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

// track is a route's name, with a "!" for its retries.
type track string

func (k track) Retries() bool { return strings.HasSuffix(string(k), "!") }

type call struct {
	name   string
	track  track
	class  permit.Class
	ahead  bool
	copies int
}

type rules struct {
	closed  []track
	refused string // a call that Take turns down
	readyAt map[string]time.Time
}

func (r rules) Open(k track, _ int) bool              { return !slices.Contains(r.closed, k) }
func (r rules) TenantReadyAt(tenant string) time.Time { return r.readyAt[tenant] }
func (r rules) Take(name string, _ permit.Class) bool { return name != r.refused }

var (
	start = time.Unix(1e9, 0)
	high  = permit.Class{Priority: messages.High}
	low   = permit.Class{Priority: messages.Low}
)

func of(tenant string) permit.Class { return permit.Class{Tenant: tenant} }

func fill(calls ...call) (*Lanes[track, string], map[string]*Entry[track, string]) {
	l, entries := new(Lanes[track, string]), map[string]*Entry[track, string]{}
	for _, c := range calls {
		for range max(1, c.copies) {
			entries[c.name] = &Entry[track, string]{Value: c.name}
			l.Add(entries[c.name], c.track, c.class, c.ahead)
		}
	}
	return l, entries
}

func wantOrder(t *testing.T, l *Lanes[track, string], now time.Time, r rules, want string) {
	t.Helper()
	var got string
	for name, ok := l.Serve(now, r); ok; name, ok = l.Serve(now, r) {
		got += name
	}
	if got != want {
		t.Errorf("served %q, want %q", got, want)
	}
	if l.Len() == 0 && (len(l.tenants) > 0 || len(l.lanes) > 0 || !l.active.Empty() || !l.WakeAt().IsZero()) {
		t.Errorf("empty lanes still hold %+v", l)
	}
}

func TestWhoGoesNext(t *testing.T) {
	for name, tc := range map[string]struct {
		calls []call
		rules rules
		want  string
	}{
		"first come":         {calls: []call{{name: "a"}, {name: "b"}, {name: "c"}}, want: "abc"},
		"unless put ahead":   {calls: []call{{name: "a"}, {name: "b"}, {name: "c", ahead: true}}, want: "cab"},
		"by priority":        {calls: []call{{name: "l", class: low}, {name: "n"}, {name: "h", class: high}}, want: "hnl"},
		"one after 8 high":   {calls: []call{{name: "n", copies: 2}, {name: "h", class: high, copies: 17}}, want: "hhhhhhhhnhhhhhhhhnh"},
		"one after 4 normal": {calls: []call{{name: "l", class: low, copies: 2}, {name: "n", copies: 9}}, want: "nnnnlnnnnln"},
		"the deepest first": {calls: []call{
			{name: "0", class: high}, {name: "2", class: permit.Class{Priority: messages.Low, Depth: 2}}, {name: "1", class: permit.Class{Depth: 1}},
		}, want: "210"},
		"tenants take turns": {calls: []call{{name: "a", class: of("a"), copies: 3}, {name: "b", class: of("b"), copies: 2}}, want: "ababa"},
		"routes take turns":  {calls: []call{{name: "x", track: "x", copies: 3}, {name: "y", track: "y", copies: 2}}, want: "xyxyx"},
		"more routes give a tenant no more turns": {calls: []call{
			{name: "A", track: "x", class: of("big"), copies: 2}, {name: "A", track: "y", class: of("big"), copies: 2},
			{name: "A", track: "z", class: of("big"), copies: 2}, {name: "b", track: "z", class: of("small"), copies: 3},
		}, want: "AbAbAbAAA"},
		"a retry goes behind what waited before it, and no further": {calls: []call{
			{name: "a", track: "x", copies: 2}, {name: "R", track: "y!"}, {name: "b", track: "x", copies: 2},
		}, want: "aaRbb"},
		"on any route": {calls: []call{
			{name: "a", track: "x"}, {name: "b", track: "y", copies: 2}, {name: "R", track: "x!"}, {name: "c", track: "x", copies: 2},
		}, want: "abcbRc"},
		"the oldest retry first": {calls: []call{{name: "1", track: "x!"}, {name: "2", track: "x!"}, {name: "3", track: "y!"}}, want: "123"},
		"but not behind another tenant's work": {calls: []call{
			{name: "a", class: of("a"), copies: 3}, {name: "R", track: "!", class: of("b")},
		}, want: "aRaa"},
		"nor behind work that is held back": {
			calls: []call{{name: "a", track: "x"}, {name: "R", track: "y!"}}, rules: rules{closed: []track{"x"}}, want: "R",
		},
		"a closed track holds back no other": {
			calls: []call{{name: "h", track: "x", class: high}, {name: "l", track: "y", class: low}}, rules: rules{closed: []track{"x"}}, want: "l",
		},
		"nor does one that is not taken, which keeps its order": {
			calls: []call{{name: "a", track: "x"}, {name: "b", track: "x"}, {name: "c", track: "y"}}, rules: rules{refused: "a"}, want: "c",
		},
	} {
		t.Run(name, func(t *testing.T) {
			l, _ := fill(tc.calls...)
			wantOrder(t, l, start, tc.rules, tc.want)
		})
	}
}

func TestATenantOverItsRateRestsUntilItsTime(t *testing.T) {
	for _, woken := range []bool{false, true} {
		t.Run(fmt.Sprint("woken early: ", woken), func(t *testing.T) {
			l, _ := fill(call{name: "a", track: "x", class: of("a")}, call{name: "a", track: "y", class: of("a")}, call{name: "b", track: "x", class: of("b")})
			ready := start.Add(time.Second)
			wantOrder(t, l, start, rules{readyAt: map[string]time.Time{"a": ready}}, "b")
			l.Add(&Entry[track, string]{Value: "a"}, "z", of("a"), false)
			wantOrder(t, l, start, rules{}, "")
			if !l.WakeAt().Equal(ready) {
				t.Errorf("wakes at %v, want %v", l.WakeAt(), ready)
			}
			if woken {
				l.WakeAll()
				ready = start
			}
			wantOrder(t, l, ready, rules{}, "aaa")
		})
	}
}

func TestARestingTenantsLastCallCanLeave(t *testing.T) {
	l, entries := fill(call{name: "a", class: of("a")}, call{name: "b", class: of("b")})
	wantOrder(t, l, start, rules{readyAt: map[string]time.Time{"a": start.Add(time.Second)}, refused: "b"}, "")
	l.Remove(entries["a"])
	wantOrder(t, l, start, rules{}, "b")
}

func TestACallOfSeveralClassesGoesOnceWithTheFirst(t *testing.T) {
	l, entries := fill(call{name: "a", track: "x"}, call{name: "b", track: "x"}, call{name: "c", track: "x"})
	l.Join(entries["c"], high)
	l.Join(entries["c"], high)
	l.Join(entries["b"], high)
	l.Move(entries["b"], "y", false)
	wantOrder(t, l, start, rules{closed: []track{"y"}, refused: "a"}, "c")
	wantOrder(t, l, start, rules{}, "ba")
}

func TestDemandCountsTheTracksThatMatch(t *testing.T) {
	l, _ := fill(call{track: "x", class: of("a"), copies: 2}, call{track: "y", class: of("a")}, call{track: "x", class: of("b")})
	if got, want := l.Demand(func(k track) bool { return k == "x" }), map[string]int{"a": 2, "b": 1}; !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
