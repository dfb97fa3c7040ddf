package breaker

import (
	"slices"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
)

const ms = time.Millisecond

var start = time.Unix(1e9, 0)

// calls makes calls that end in turn.
type calls struct {
	now    time.Time
	serial int64
}

func (c *calls) next(distinct bool) Call {
	c.serial++
	return Call{Stamp: permit.Stamp{At: c.now, Serial: c.serial}, Distinct: distinct}
}

// In a script, F is a fault of a new member and f one of a known member, r that of a
// retry, a an answer, v a void call, and - the wait for the next probe.
func TestTheStateOfABreaker(t *testing.T) {
	for script, want := range map[string]State{
		"FF": Closed, "FFF": Open, "FFaFF": Closed, "FFvF": Open, "Ffffff": Closed, "FffFffF": Open,
		"FFF-": HalfOpen, "FFF-f": Open, "FFF-v": HalfOpen, "FFF-a": HalfOpen, "FFF-aa": Closed,
		"FFF-aF": Open, "FFF-aF-a": Closed, "FFF-aF-F-a": HalfOpen, "FFF-r": HalfOpen, "FFF-aaFF": Closed, "FFF-aaFFF-a": HalfOpen,
	} {
		b, c := Breaker{Faults: 3, Answers: 2}, calls{now: start}
		for _, step := range script {
			if step == '-' {
				c.now = b.ProbeAt(false)
				continue
			}
			call := c.next(step == 'F')
			switch call.Retry, call.Probe = step == 'r', b.Begin(); step {
			case 'a':
				b.Answer(c.now, call)
			case 'v':
				b.Void(call)
			default:
				b.Fault(c.now, call)
			}
		}
		if got := b.State(c.now); got != want || b.Probing() {
			t.Errorf("%s: state %v, probing %v, want state %v", script, got, b.Probing(), want)
		}
	}
}

func TestCallsThatOverlapCountInTheOrderInWhichTheyBegan(t *testing.T) {
	for name, tc := range map[string]struct {
		ends []int64 // serials, negative for a fault
		want State
	}{
		"a slow success from before the faults":  {[]int64{-2, 1, -3}, Open},
		"a slow success from among the faults":   {[]int64{-1, -3, 2}, Closed},
		"calls that hung while others succeeded": {[]int64{3, -1, -2}, Closed},
		"faults that end out of order":           {[]int64{-3, -1, 2}, Closed},
	} {
		b := Breaker{Faults: 2, Answers: 1}
		for _, serial := range tc.ends {
			if call := (Call{Stamp: permit.Stamp{Serial: max(serial, -serial)}, Distinct: true}); serial < 0 {
				b.Fault(start, call)
			} else {
				b.Answer(start, call)
			}
		}
		if got := b.State(start); got != tc.want {
			t.Errorf("%s: state %v, want %v", name, got, tc.want)
		}
	}
}

func TestOnlyOneCallIsTheProbe(t *testing.T) {
	b, c := Breaker{Faults: 1, Answers: 1}, calls{now: start}
	b.Fault(start, c.next(true))
	if !b.Begin() || b.Begin() {
		t.Fatal("want the first call to be the probe, and not the second")
	}
	if b.Fault(start, c.next(true)) || !b.Probing() {
		t.Error("the fault of a call that is not the probe was taken for the probe's")
	}
}

func TestWhenABreakerProbesAndGivesUp(t *testing.T) {
	for cooldown, want := range map[time.Duration][]time.Duration{
		0:           {500, 1000, 1500, 2250, 3375, 5062, 7593, 11390, 17085, 25628, 30000, -45000, -67500, -97500},
		time.Minute: {60000, -120000},
	} {
		b, c := Breaker{Faults: 1, Answers: 1, Cooldown: cooldown}, calls{now: start}
		var got []time.Duration // in ms, and negative once the outage is confirmed
		for range want {
			call := c.next(true)
			call.Probe = b.Begin()
			b.Fault(c.now, call)
			at := b.ProbeAt(false).Sub(start) / ms
			if b.Confirmed(c.now, false) {
				at = -at
			}
			if got, c.now = append(got, at), b.ProbeAt(false); b.Confirmed(c.now, false) {
				t.Errorf("cooldown %v: a half-open circuit gives up its queue", cooldown)
			}
		}
		if !slices.Equal(got, want) {
			t.Errorf("cooldown %v: probes at %d, want %d", cooldown, got, want)
		}
	}
}

// In a script, F is as above, f is a retry of the latest request, and O is another
// request to a known object. A "-" is two minutes.
func TestWhatAnOutageHasSeen(t *testing.T) {
	type seen struct{ trouble, shared, wide bool }
	for script, want := range map[string]seen{
		"": {}, "Fffff": {true, false, false}, "FOOO": {true, true, false}, "FF": {true, true, false}, "FFF": {true, true, true},
		"FFFa": {}, "FFaF": {true, false, false}, "FFF-": {}, "FFF-F": {true, false, false},
	} {
		o, c, request := Outage{}, calls{now: start}, uint64(0)
		for _, step := range script {
			call := c.next(step == 'F')
			if step != 'f' {
				request++
			}
			switch call.Request = request; step {
			case '-':
				c.now = c.now.Add(2 * time.Minute)
			case 'a':
				o.Answer(call)
			default:
				o.Fault(c.now, call)
			}
		}
		if got := (seen{!o.Since(c.now).IsZero(), o.Shared(c.now), o.Wide(c.now, 3)}); got != want {
			t.Errorf("%s: got %+v, want %+v", script, got, want)
		}
	}
}

func TestTriesInAnOutageSpreadOut(t *testing.T) {
	for name, tc := range map[string]struct {
		next func(*Outage, time.Time) time.Time
		want []time.Duration
	}{
		"retries": {(*Outage).RetryAt, []time.Duration{100, 900, 1800, 3600, 7200, 14400, 24400, 34400}},
		"probes": {
			func(o *Outage, _ time.Time) time.Time { return o.ProbeAt() },
			[]time.Duration{500, 1000, 1500, 2250, 3375, 5062, 7593, 11390, 16390},
		},
	} {
		o, c := Outage{}, calls{now: start}
		var got []time.Duration
		for range tc.want {
			o.Begin(c.now)
			o.Fault(c.now, c.next(true))
			if next := tc.next(&o, c.now); next.IsZero() {
				c.now = c.now.Add(100 * ms) // the request's own backoff
			} else {
				c.now = next
			}
			got = append(got, c.now.Sub(start)/ms)
		}
		if !slices.Equal(got, tc.want) {
			t.Errorf("%s at %d ms, want %d", name, got, tc.want)
		}
	}
}
