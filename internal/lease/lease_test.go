package lease

import (
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/limit"
	"github.com/sluice-actors/sluice/internal/permit"
)

// underCeiling returns a new state that gives a permit every 25 ms.
func underCeiling() *State { return Decode(limit.Config{Rate: 40, Burst: 1, TenantRate: 20}, nil, nil) }

func busy(member string) Request {
	return Request{Member: member, Load: limit.Load{Waiting: 100}, Permits: 50, More: true}
}

// offsets returns the times of permits, in milliseconds from start.
func offsets(permits []permit.Stamp) (all []int64) {
	for _, stamp := range permits {
		all = append(all, stamp.At.Sub(start).Milliseconds())
	}
	return all
}

func TestLeasesGoRoundTheLine(t *testing.T) {
	first := busy("a")
	first.First = true
	type step struct {
		at      time.Duration
		request Request
		permits []int64
		due     time.Duration // 0 for none
	}
	lineOfThree := []step{
		{0, busy("a"), []int64{0, 25, 50, 75}, 50 * ms},
		{1 * ms, busy("b"), nil, 150 * ms},
		{2 * ms, busy("c"), nil, 250 * ms},
		{50 * ms, busy("a"), []int64{100, 125, 150, 175}, 350 * ms},
	}
	for name, steps := range map[string][]step{
		"a request that is met takes no place in line": {
			{0, Request{Member: "a", Permits: 2}, []int64{0, 25}, 0},
			{0, Request{Member: "b", Permits: 1}, []int64{50}, 0},
		},
		"a report alone takes nothing": {
			{0, Request{Member: "a"}, nil, 0},
			{0, Request{Member: "b", Permits: 1}, []int64{0}, 0},
		},
		"each gets one span in turn": append(slices.Clone(lineOfThree),
			step{150 * ms, busy("b"), []int64{200, 225, 250, 275}, 450 * ms},
			step{250 * ms, busy("c"), []int64{300, 325, 350, 375}, 550 * ms},
		),
		"asking early does not jump the line": append(slices.Clone(lineOfThree),
			step{150 * ms, busy("a"), nil, 350 * ms},
		),
		"a refusal does": append(slices.Clone(lineOfThree),
			step{150 * ms, first, []int64{200, 225, 250, 275}, 450 * ms},
		),
		"processes that are overdue are passed": append(slices.Clone(lineOfThree),
			step{350 * ms, busy("a"), []int64{350, 375, 400, 425}, 400 * ms},
		),
	} {
		t.Run(name, func(t *testing.T) {
			s := underCeiling()
			for i, step := range steps {
				got := s.Grant(start.Add(step.at), step.request)
				var due time.Duration
				if !got.Due.IsZero() {
					due = got.Due.Sub(start)
				}
				if !slices.Equal(offsets(got.Permits), step.permits) || due != step.due {
					t.Fatalf("step %d: got permits at %v and due %v, want %v and %v", i, offsets(got.Permits), due, step.permits, step.due)
				}
			}
		})
	}
}

func TestAProcessInLineStaysAMemberThroughALongPause(t *testing.T) {
	s := underCeiling()
	s.Grant(start, Request{Member: "idle"})
	s.Apply(Report{PausedUntil: start.Add(time.Hour)}, at(0))
	for now := start; now.Sub(start) < time.Minute; {
		got := s.Grant(now, busy("a"))
		if len(got.Permits) > 0 || got.Due.Sub(now) != mostAbsence {
			t.Fatalf("got %d permits, and %v until the next request", len(got.Permits), got.Due.Sub(now))
		}
		now = got.Due
	}
	if members := slices.Collect(maps.Keys(s.Members)); !slices.Equal(members, []string{"a"}) {
		t.Errorf("got the members %v", members)
	}
}

func TestTheSharesOfProcessesThatAreAloneAreSetAside(t *testing.T) {
	const outage = 20 * time.Second
	alone := func(member string) Request { return Request{Member: member, AloneFor: outage - time.Second} }
	for name, tc := range map[string]struct {
		before []Request // at the end of the outage
		later  time.Duration
		want   time.Duration // between the permits of "a"
	}{
		"three of four are still alone":    {[]Request{alone("a")}, 0, 100 * ms},
		"one more has rejoined":            {[]Request{alone("a"), alone("b"), {Member: "b"}}, 0, 50 * ms},
		"one reaches the store too slowly": {[]Request{alone("a"), {Member: "b"}, {Member: "c"}, alone("d")}, 0, 25 * ms * 4 / 3},
		"all have rejoined":                {[]Request{alone("a"), {Member: "b"}, {Member: "c"}, {Member: "d"}}, 0, 25 * ms},
		"the others never come back":       {[]Request{alone("a")}, rejoinTime, 25 * ms},
		"there was no outage":              {nil, 0, 25 * ms},
	} {
		t.Run(name, func(t *testing.T) {
			s := underCeiling()
			for _, member := range []string{"a", "b", "c", "d"} {
				s.Grant(start.Add(-outage), Request{Member: member})
			}
			for _, r := range tc.before {
				s.Grant(start, r)
			}
			now := start.Add(tc.later)
			s.Grant(now, Request{Member: "a", Permits: 1, Tenants: map[string]int{"a b": 1}})
			got, tenant := s.ReadyAt(limit.Load{}).Sub(now), s.TenantReadyAt("a b").Sub(now)
			if (got-tc.want).Abs() > time.Microsecond || (tenant-2*tc.want).Abs() > time.Microsecond {
				t.Errorf("got permits every %v, and %v for a tenant; want %v and twice that", got, tenant, tc.want)
			}
		})
	}
}

func TestAProcessAloneGoesOnWhereTheLeasesEnded(t *testing.T) {
	s := underCeiling()
	s.Grant(start, Request{Member: "b"})
	s.Grant(start, busy("a"))
	local := start.Add(37 * time.Hour)
	share := s.Alone(Clock{Store: start, Local: local})
	if next := share.ReadyAt(limit.Load{}).Sub(local); next != 100*ms || share.Interval() != 50*ms {
		t.Errorf("got the next permit after %v, and then one every %v", next, share.Interval())
	}
}

func TestCallsWithoutALeaseAreChargedToTheCeilings(t *testing.T) {
	s := underCeiling()
	s.Grant(start, busy("a"))
	s.Apply(Report{Unpaced: []string{"", "t"}}, at(0))
	if next := s.ReadyAt(limit.Load{}).Sub(start); next != 150*ms || !s.TenantReadyAt("t").After(start) {
		t.Errorf("got the next permit after %v, and the tenant's at %v", next, s.TenantReadyAt("t"))
	}
}
