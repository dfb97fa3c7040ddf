package limit

import (
	"math"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/permit"
)

const (
	// No pace is outside these bounds, in calls a second.
	leastPace, mostPace = 1.0 / 3600, 1e6
	// maxMarks bounds the sample of a run's permits, and so the stored state.
	maxMarks = 48
	mostBend = 0.01
	// latencyWeight is that of a new sample in the smoothed latency, as in TCP.
	latencyWeight = 1.0 / 8

	// A limit that has refused nothing for forgetAfter, or in forgetWaves that
	// pressed on it after a rest, may have been lifted, and is searched for anew.
	// That slows two or three waves, so it is rare.
	forgetAfter = 24 * time.Hour
	forgetWaves = 100
)

// Learner finds one limit from the calls that it accepts and refuses.
//
// It starts by searching: the pace grows exponentially. From the first refusals
// on it works in runs. A run starts after a pause, near the estimated rate, and
// probes ever faster until a refusal ends it. The calls of that run give the next
// estimate. The pace only grows while calls are waiting for it. Its Traits take
// over where the limit proves to be something other than a plain rate.
//
// Its exported fields are part of the stored format.
type Learner struct {
	// Trusting skips the search, because a ceiling is configured.
	Trusting bool `json:"-"`

	Last        permit.Stamp `json:"last,omitzero"` // the latest permit
	Gap         float64      `json:"gap,omitempty"` // before it
	Pressed     bool         `json:"pressed,omitempty"`
	PausedUntil time.Time    `json:"paused_until,omitzero"`
	Latency     *float64     `json:"latency,omitempty"` // smoothed; nil before any answer
	Window      float64      `json:"window,omitempty"`  // while searching; 0 means firstBurst

	// The present run. Pace is 0 while searching.
	Pace  float64        `json:"pace,omitempty"`
	Probe probe          `json:"probe,omitzero"`
	Marks []permit.Stamp `json:"marks,omitempty"` // a sample of its permits

	// Anchor is the refused permit that ended the last run with any success.
	// Wasted counts the permits since that were refused or not used.
	Anchor permit.Stamp `json:"anchor,omitzero"`
	Wasted int64        `json:"wasted,omitempty"`
	// Cut is the last permit given before the latest pause. Refusals up to it
	// belong to the same episode, and change nothing more.
	Cut int64 `json:"cut,omitempty"`

	// Steady is the estimate before its latest Falls.
	Steady float64 `json:"steady,omitempty"`
	Falls  int     `json:"falls,omitempty"`

	Estimate estimate `json:"estimate,omitzero"`
	Traits   Traits   `json:"traits,omitzero"`
}

// Traits is what is known of a limit besides its rate. A process of an earlier
// release drops it from a shared state, so its zero value suits any Learner.
type Traits struct {
	Model       model       `json:"model,omitzero"`
	Burst       burst       `json:"burst,omitzero"`
	Noise       noise       `json:"noise,omitzero"`
	Doubt       doubt       `json:"doubt,omitzero"`
	Blur        blur        `json:"blur,omitzero"`
	Stall       stall       `json:"stall,omitzero"`
	Overload    overload    `json:"overload,omitzero"`
	Concurrency concurrency `json:"concurrency,omitzero"`
	Allowance   allowance   `json:"allowance,omitzero"`

	// Episode is set from a refusal until the next permit.
	Episode episode `json:"episode,omitzero"`
	// Undo is what to go back to if the present 503s prove to be an outage.
	Undo *undo `json:"undo,omitempty"`
	// Scout is how long this run waits for the fate of its first call, in seconds.
	Scout float64 `json:"scout,omitempty"`

	// Front is the first of the permits abreast of the latest, and Pressing counts
	// those since the last lull in demand.
	Front    permit.Stamp `json:"front,omitzero"`
	Pressing int          `json:"pressing,omitempty"`
	// Backlog is the serial that the calls which waited at the start of this run
	// come to.
	Backlog int64 `json:"backlog,omitempty"`
	// Raced counts the refusals in the first burst, and Waves the waves of calls
	// since the last refusal.
	Raced int64 `json:"raced,omitempty"`
	Waves int   `json:"waves,omitempty"`
}

// Restore gives l back the traits that a process of an earlier release has dropped.
func (l *Learner) Restore(t Traits) {
	t.Episode.Mixed = t.Episode.Refusals > 0
	l.Traits = t
}

func (l *Learner) searching() bool { return l.Pace == 0 }

func (l *Learner) search() search {
	return search{window: max(l.Window, firstBurst), latency: l.Latency, sent: l.Last.Serial, pressing: l.Traits.Pressing, again: l.Traits.Noise.Share > 0}
}

// paced reports whether the search or a run spaces the permits.
func (l *Learner) paced(load Load) bool {
	t := &l.Traits
	// An allowance that a large job comes nowhere near says nothing of other limits.
	announced := t.Allowance.governs() && (t.Allowance.Binds || t.Pressing+load.Waiting <= oneFlight || float64(load.Waiting) > t.Allowance.Left)
	told := l.searching() && (l.Trusting || announced)
	return t.Concurrency.Cap == 0 && !told
}

// interval is the spacing of permits under that load.
func (l *Learner) interval(load Load) time.Duration {
	switch {
	case l.Traits.Concurrency.Cap > 0 && l.Latency != nil:
		return l.Traits.Concurrency.interval(l.Last, load.InFlight, *l.Latency)
	case !l.paced(load):
		return 0
	case l.searching():
		return l.search().interval(load)
	case l.Pace < 1/mostPause && l.Last.Serial == max(l.Cut, l.Traits.Noise.Latest):
		// A refused call used nothing up. At so slow a pace, a few in a row would
		// otherwise look like minutes in which nothing can get through.
		return seconds(mostPause)
	case l.Last.Serial == l.Cut+1 && l.Traits.Scout > 0:
		return seconds(max(l.Traits.Scout, 1/l.Pace))
	}
	return l.Traits.Burst.interval(l.Traits.Model.Fit, seconds(1/l.Pace), load)
}

func (l *Learner) readyAt(load Load) time.Time {
	if l.Last.At.IsZero() {
		return l.PausedUntil
	}
	// A forecast can be wrong by any factor, and only a call can correct it.
	forecast := instant.Later(l.Last.At.Add(l.interval(load)), l.Traits.Allowance.readyAt(l.Last, load))
	forecast = instant.Later(forecast, l.Traits.Noise.Held)
	return instant.Later(l.PausedUntil, earlier(forecast, l.Last.At.Add(seconds(1/leastPace))))
}

func (l *Learner) take(at time.Time, load Load) permit.Stamp {
	t := &l.Traits
	if t.Episode.Refusals > 0 {
		l.closeEpisode(at, load.Waiting)
		t.Backlog = l.Last.Serial + int64(load.Waiting)
	}
	if !l.searching() && !l.PausedUntil.IsZero() && at.Sub(l.PausedUntil) > forgetAfter || t.Waves >= forgetWaves {
		l.forget()
		l.Window = 0 // the search begins as gently as the first
	}
	interval, gap := l.interval(load), at.Sub(l.Last.At)
	waited := gap <= 2*interval+seconds(timerGrain) // a timer may be late
	l.Pressed = waited || at.Sub(l.PausedUntil) <= interval

	if t.Pressing++; !waited && (load.Waiting <= 1 || gap > seconds(firstAnswer)) {
		t.Pressing = 1
	}
	switch {
	case !waited || !l.paced(load) || len(l.Marks) == 0:
	case l.searching():
		l.Window = l.search().widened(load)
	case interval == seconds(1/l.Pace):
		l.quicken(load)
	}

	stamp := permit.Stamp{At: at, Serial: l.Last.Serial + 1, Beside: load.InFlight}
	if at.Sub(t.Front.At).Seconds() > arrivalSkew {
		t.Front = stamp
	}
	stamp.Abreast = int(stamp.Serial - t.Front.Serial)
	l.mark(stamp)
	l.Gap, l.Last = max(0, gap.Seconds()), stamp

	t.Concurrency.took(stamp, l.search().trip() < briefCall)
	t.Allowance.took(stamp, l.Gap, load)
	if !l.searching() {
		l.spend(load)
	}
	return stamp
}

// spend counts the latest permit against the burst.
func (l *Learner) spend(load Load) {
	t := &l.Traits
	rested := t.Burst.took(t.Model.Fit, l.Gap, !l.Pressed && l.Gap > max(2/l.Pace, 1))
	if rested {
		t.Concurrency.rested()
	}
	if rested && t.Burst.Spending {
		l.planWave(load)
	}
	if t.Burst.Spending && t.Backlog > 0 { // the calls of a wave do not all come in the same instant
		t.Backlog = max(t.Backlog, l.Last.Serial+int64(load.Waiting))
	}
}

// mark samples the permits of a run wherever their pace bends, as the next one
// is given.
func (l *Learner) mark(next permit.Stamp) {
	if len(l.Marks) == 0 {
		l.Marks = append(l.Marks, permit.Stamp{At: next.At, Serial: next.Serial})
		return
	}
	// An even curve is furthest from its chord half way along.
	from := l.Marks[len(l.Marks)-1]
	if calls := float64(l.Last.Serial - from.Serial); calls <= 0 || bendOf(from, l.Last, next)*max(1, calls/4) < mostBend {
		return
	}
	l.Marks = thin(append(l.Marks, permit.Stamp{At: l.Last.At, Serial: l.Last.Serial}), maxMarks, func(a, b, c permit.Stamp) float64 {
		// The older a bend is, the less it has to do with the next refusal.
		return bendOf(a, b, c) / math.Sqrt(float64(next.Serial-b.Serial))
	})
}

func bendOf(a, b, c permit.Stamp) float64 {
	return bend(b.At.Sub(a.At).Seconds(), float64(b.Serial-a.Serial), c.At.Sub(a.At).Seconds(), float64(c.Serial-a.Serial))
}

// forget drops all that refusals have taught, but for noise. If it were inlined,
// its copies would grow the stack of every goroutine that takes a permit.
//
//go:noinline
func (l *Learner) forget() {
	t := l.Traits
	*l = Learner{Trusting: l.Trusting, Last: l.Last, Latency: l.Latency, Window: l.Window, Cut: l.Last.Serial}
	l.Traits = Traits{Noise: noise{Strays: t.Noise.Strays, Share: t.Noise.Share}, Stall: t.Stall, Allowance: t.Allowance, Front: t.Front}
}

func (l *Learner) belief() Belief {
	t := &l.Traits
	b := Belief{Overloaded: t.Overload.Limit}
	switch {
	case t.Concurrency.Cap > 0:
		b.Kind, b.Concurrency = Concurrency, t.Concurrency.Cap
	case !l.searching():
		b.Kind, b.Pace, b.Rate, b.Burst = Rate, l.Pace, l.Estimate.Rate, int(t.Model.Fit.Least)
	case t.Allowance.known():
		b.Kind, b.Rate, b.Burst = Announced, t.Allowance.rate(), t.Allowance.Size
		if t.Allowance.Left < 1 {
			b.Pace = b.Rate
		}
	case t.Noise.present():
		b.Kind = Noise
	}
	return b
}

// share returns a learner for one of that many processes to go on with alone.
// It keeps what kind of limit there is, and learns the rest again.
func (l *Learner) share(processes float64) Learner {
	alone := Learner{Trusting: l.Trusting, Latency: l.Latency, Window: l.Window / processes}
	pace := min(l.Pace, max(l.Estimate.Rate, l.Pace/2))
	if l.searching() {
		pace = l.belief().Pace
	}
	if pace > 0 {
		alone.Pace = min(max(pace/processes, leastPace), mostPace)
		alone.Estimate.Rate = alone.Pace
		alone.Probe = probe{Horizon: wasteHorizon, Fold: runFold}
	}
	alone.Traits.Noise = noise{Strays: l.Traits.Noise.Strays, Share: l.Traits.Noise.Share}
	if most := l.Traits.Concurrency.Cap; most > 0 {
		most = max(1, int(float64(most)/processes))
		alone.Traits.Concurrency = concurrency{Cap: most, Suspected: most, RaiseFrom: capCalls}
	}
	return alone
}

func (l *Learner) shift(d time.Duration) {
	t := &l.Traits
	shift(d, &l.Last.At, &l.PausedUntil, &l.Anchor.At, &t.Front.At, &t.Noise.First.At, &t.Noise.Paused, &t.Noise.Held, &t.Overload.Since.At,
		&t.Overload.Ended, &t.Overload.Answered, &t.Concurrency.RaiseAt, &t.Model.History.Origin, &t.Episode.First.At, &t.Episode.Last.At)
	for i := range l.Marks {
		shift(d, &l.Marks[i].At)
	}
	t.Allowance.shift(d)
}
