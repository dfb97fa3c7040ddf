package limit

import "math"

// The figures that shape a run, in seconds and calls.
const (
	// A run probes for a higher limit, and so ends in a refusal. It lasts about a
	// third of its horizon or more, and the horizon is long enough to keep the
	// cost of that down: wasteHorizon for each second that a pause loses, which
	// comes to 4% of the time, and callsHorizon for each refused call, which comes
	// to under 2% of the calls. It is at least leastHorizon.
	leastHorizon = 6.0
	wasteHorizon = 75.0
	callsHorizon = 130.0
	// A few refusals are allowed for any job, so the first one of an episode
	// counts as firstCalls only. That lets a slow limit be probed too.
	firstCalls = 20.0

	// Staying under an unsure rate loses time as well. So the horizon halves when
	// the rates that may be the limit are halvingDoubt apart.
	halvingDoubt = 0.03
	// It still spans leastCalls, or its steps would be too coarse to learn from.
	leastCalls = 5.0
	// mostDoubt is the widest range of rates that a run starts at the foot of.
	mostDoubt = 2.0
	// In a wider range it starts as if the limit saved up usualDepth.
	usualDepth = 1.5

	// The pace takes runFold to grow by a factor of e, or steepFold if nothing is
	// known of the rate. It grows by at most mostStep from one permit to the next,
	// or up to slowStep where those are seconds apart.
	runFold   = 1.5
	steepFold = 0.35
	mostStep  = 1.35
	slowStep  = 2.0
	// cautionFold is added for each second's worth of calls that an episode lost.
	cautionFold = 10.0

	// A limit that saves up less than underDepth refuses the least excess, so it is
	// met underRate below its rate.
	underRate, underDepth = 0.01, 0.5
	// aimHigh is how far up the range of rates a limit is met that does save up.
	aimHigh = 0.8
)

// probe raises the pace of a run: hardly at all at first, by 40% at its Horizon,
// and exponentially from there.
type probe struct {
	Age     float64 `json:"age"` // the seconds for which the pace has been in use
	Horizon float64 `json:"horizon"`
	Fold    float64 `json:"fold"`
}

// advance ages the probe by one interval, and returns the factor for the pace.
func (p *probe) advance(interval float64) float64 {
	p.Age += interval
	x := p.Age / p.Horizon
	return min(1+interval*min(x*x/p.Horizon, 1/p.Fold), min(max(mostStep, interval), slowStep))
}

// outgrown hurries a run that has got further than its plan allows. If that plan
// was from little evidence, the run becomes a search again.
func (p *probe) outgrown(unproven bool) {
	p.Horizon = min(p.Horizon, max(p.Age, steepFold), leastHorizon/2)
	if unproven {
		p.Horizon, p.Fold = min(p.Horizon, 2*steepFold), min(p.Fold, 2*steepFold)
	}
}

// briskHorizon is for a pace that is no more than a guess: a second, or two calls.
func briskHorizon(pace float64) float64 { return max(1, 2/pace) }

// outlook is what the runs so far say of a limit.
type outlook struct {
	fit
	runs    int
	watched bool // it has changed of late
	// The last run had so many calls accepted in so many seconds.
	calls, seconds float64
	backing        float64 // the accepted calls that the fit rests on
}

// plan returns the pace and the probe of the run after an episode, whose pause
// lasts so many seconds.
func plan(o outlook, e episode, pause float64) (pace float64, p probe) {
	pace = max(o.Low, o.High/mostDoubt, min(o.High, o.calls/(o.seconds+usualDepth)))
	if e.Hint > 2*resetGrain { // a faster run would only wait the longer
		pace = min(pace, max(o.Low, o.calls/(o.seconds+e.Hint-resetGrain)))
	}
	doubt := math.Log(o.High / pace)
	depth := max(o.Least-1, 0) / pace // the seconds that the limit saves up
	waste := max(0, pause+e.Lag-depth)
	extra := min(float64(e.Refusals-1), pace*e.Lag) // refusals beyond the first
	first := firstCalls
	if depth < underDepth { // nothing cushions the run, so it ends sooner
		first = callsHorizon
	}
	horizon := max(leastHorizon, wasteHorizon*waste, (first+callsHorizon*extra)/pace)

	switch {
	case depth < underDepth && (o.runs < provingRuns || doubt < math.Log(mostStep)):
		pace *= 1 - underRate
	case waste > 0: // halve the range
		pace, doubt = pace*math.Exp(doubt/2), doubt/2
	default: // a refusal costs no time, so aim high
		pace, doubt = pace*math.Exp(doubt*aimHigh), doubt*(1-aimHigh)
	}
	// A bucket keeps what a pace that is too low leaves, until it is full.
	horizon = min(horizon, max(horizon/(1+doubt/halvingDoubt), depth/(doubt+halvingDoubt), leastCalls/pace))
	switch {
	case o.runs == 1: // it may be far off, whatever it says
		horizon = min(horizon, max(leastHorizon, firstCalls/pace)/3)
	case o.runs < provingRuns && waste == 0:
		horizon = min(horizon, max(leastHorizon, (firstCalls+callsHorizon*extra)/pace/2, firstCalls/pace))
	case o.watched:
		horizon = min(horizon, max(leastHorizon, (firstCalls+callsHorizon*extra)/pace, horizon/2))
	case o.runs >= provingRuns && waste == 0: // it holds, so probe ever less
		horizon = max(horizon, leastHorizon*float64(o.runs-1))
	}
	return pace, probe{Horizon: horizon, Fold: runFold + cautionFold*extra/pace}
}
