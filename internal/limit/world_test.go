package limit

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
)

// What the model takes over from the quota's defaults.
const (
	maxInFlight  = 100
	retryBackoff = 0.1
	timerSlack   = 0.01
)

var epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

func timeAt(s float64) time.Time { return epoch.Add(duration(s)) }

func duration(s float64) time.Duration { return time.Duration(math.Round(s * 1e9)) }

// network is the way to a server and back.
type network struct {
	latency, refusal float64 // how long an accepted and a refused call take
	spread           float64 // of the logarithm of latency
	// jitter is the most by which a timer is late, and by which a call is delayed
	// on its way out.
	jitter float64
	// The server stands still for the first stall seconds of every stallEvery, and
	// then meets the calls of that time all at once.
	stall, stallEvery float64
}

// world plays a Schedule against a server, event by event. Its client does what
// a quota does: it waits out hints and repeats what is refused.
type world struct {
	server
	network
	schedule *Schedule
	random   *rand.Rand
	phase    float64 // of the server's wall clock at the start
	trace    func(format string, args ...any)

	now, namedPause, wake float64
	events                []event // the latest first
	paced                 bool
	load                  Load
	serving               int
	latencies             []float64 // of the accepted calls of this job
	result                result
}

type event struct {
	at float64
	do func()
}

// result is how a job went.
type result struct {
	took, overFloor float64
	refusals        int
	faults          int // 503s that were not taken for refusals
}

func newWorld(s server, n network, seed uint64) *world {
	r := rand.New(rand.NewPCG(seed, 0))
	return &world{server: s, network: n, schedule: NewSchedule(Config{}), random: r, phase: r.Float64()}
}

func (w *world) after(delay float64, do func()) {
	at := w.now + delay
	i, _ := slices.BinarySearchFunc(w.events, at, func(e event, at float64) int { return cmp.Compare(at, e.at) })
	w.events = slices.Insert(w.events, i, event{at, do})
}

// flood asks for that many calls at once, and returns when all have succeeded.
func (w *world) flood(calls int) result { return w.job(calls, 0) }

// job asks for that many calls, one in each interval.
func (w *world) job(calls int, interval float64) result {
	started := w.now
	w.result, w.latencies = result{}, nil
	var ask func(left int)
	ask = func(left int) {
		if w.load.Waiting++; left > 1 {
			w.after(interval, func() { ask(left - 1) })
		}
	}
	ask(calls)
	for w.dispatch(); len(w.events) > 0; w.dispatch() {
		next := w.events[len(w.events)-1]
		w.events, w.now = w.events[:len(w.events)-1], next.at
		next.do()
	}
	w.result.took -= started
	w.result.overFloor = w.result.took / max(w.floor(w.latencies), interval*float64(calls-1)+w.latency)
	return w.result
}

func (w *world) dispatch() {
	wasPaced := w.paced
	for w.paced = false; w.load.Waiting > 0 && w.load.InFlight < w.mostInFlight(); {
		if most := w.schedule.Cap(timeAt(w.now)); most > 0 && w.load.InFlight >= most {
			return
		}
		due := max(w.namedPause, w.schedule.ReadyAt(w.load).Sub(epoch).Seconds())
		if due > w.now+rounding {
			if w.paced = true; due != w.wake {
				w.wake = due
				w.after(due-w.now+w.jitter*w.random.Float64(), func() {})
			}
			return
		}
		at := w.now
		if wasPaced {
			at = max(due, w.now-timerSlack)
		}
		ended := w.schedule.Learner.Traits.Episode
		stamp := w.schedule.Take(timeAt(at), w.load)
		if l := &w.schedule.Learner; w.trace != nil && ended.Refusals > 0 {
			w.trace("run at %.2f after %d of %d refused from #%d at %.2f, pace %.1f: fit %.4v, changes %d, falls %d; pace %.2f, horizon %.1f, cap %d",
				at, ended.Refusals, ended.Last.Serial-ended.First.Serial+1, ended.First.Serial, ended.First.At.Sub(epoch).Seconds(), ended.Pace,
				l.Traits.Model.Fit, l.Traits.Model.Changes, l.Falls, l.Pace, l.Probe.Horizon, l.Traits.Concurrency.Cap)
		}
		w.load.Waiting--
		w.load.InFlight++
		w.after(w.delay(), func() { w.serve(stamp) })
	}
}

// delay returns how long a call that goes now takes to reach the server.
func (w *world) delay() float64 {
	delay := w.jitter * w.random.Float64()
	if w.stall > 0 {
		delay += max(0, w.stall-math.Mod(w.now+w.phase*w.stallEvery, w.stallEvery))
	}
	return delay
}

func (w *world) serve(stamp permit.Stamp) {
	wait, takes := w.refuses(w.now, w.serving, w.random), w.refusal
	clock := w.now + w.phase
	var outcome permit.Outcome
	if wait > 0 {
		outcome = permit.Outcome{Result: permit.Throttled, After: duration(w.hint.read(wait, clock, clock+takes))}
		if w.says503 {
			outcome.Result, outcome.Signals.MaybeLimit = permit.Faulted, true
		}
	} else {
		takes = w.latency * math.Exp(w.spread*(w.random.NormFloat64()-w.spread/2))
		w.latencies = append(w.latencies, takes)
		w.serving++
	}
	if w.announces != unsaid {
		outcome.Signals = permit.Signals{
			Announced: true, Remaining: w.remaining(w.now), Limit: int(w.size(w.now)),
			Reset: duration(w.announces.read(w.reset(w.now), clock, clock+takes)),
		}
	}
	if w.boasts > 0 {
		outcome.Signals = permit.Signals{Announced: true, Remaining: w.boasts - int(stamp.Serial), Reset: time.Hour}
	}
	w.after(takes, func() { w.finish(stamp, outcome) })
}

func (w *world) finish(stamp permit.Stamp, outcome permit.Outcome) {
	w.load.InFlight--
	w.schedule.Record(timeAt(w.now), stamp, outcome)
	if w.trace != nil {
		w.trace("%7.3f: #%d of %.3f beside %d: %d, hint %v, left %d for %v; %+v", w.now, stamp.Serial, stamp.At.Sub(epoch).Seconds(),
			stamp.Beside, outcome.Result, outcome.After, outcome.Signals.Remaining, outcome.Signals.Reset, w.schedule.Belief())
	}
	if outcome.Result == permit.Succeeded {
		w.serving--
		w.result.took = w.now
		return
	}
	w.result.refusals++
	if outcome.Result == permit.Faulted && !w.schedule.Belief().Overloaded {
		w.result.faults++
	}
	w.namedPause = max(w.namedPause, w.now+outcome.After.Seconds())
	w.after(retryBackoff, func() { w.load.Waiting++ })
}
