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
	firstCalls = 12.0
	// Where a probe costs no time, each run that a limit has explained adds the time
	// of heldCalls, up to heldHorizon. Longer would trust a rate that other clients blur.
	heldCalls, heldHorizon = 60.0, 15.0
	// A probe ends about overshoot above the rate of a limit that saves up, and goes
	// no higher until it has outgrown the fit.
	overshoot = 0.3

	// Staying under an unsure rate loses time as well. So the horizon halves when
	// the rates that may be the limit are halvingDoubt apart.
	halvingDoubt = 0.03
	// It still spans leastCalls, or its steps would be too coarse to learn from.
	leastCalls = 5.0
	// mostDoubt is the widest range of rates that a run starts at the foot of.
	mostDoubt = 2.0
	// In a wider range it starts as if the limit saved up usualDepth.
	usualDepth = 1.5

	// A limit that saves up less than underDepth refuses the least excess, so it is
	// met underRate below its rate.
	underRate, underDepth = 0.01, 0.5

	// The calls that go while a refusal is on its way are lost too. So cautionFold is
	// added to the fold for each second that that takes.
	cautionFold = 12.0
	// A dash measures the rate of a job that has less than leastHorizon to go. It
	// risks dashCalls refusals.
	dashCalls = 4
	// A long window is spent in an earlyPart-th of its period.
	earlyPart = 10
)

// outlook is what the runs so far say of a limit, and what an episode costs.
type outlook struct {
	fit
	runs    int
	changed bool // the fit is of a known bucket, from a change of its rate on
	watched bool // it has fallen of late
	// The last run had so many calls accepted in so many seconds.
	calls, seconds float64
	backing        float64 // the accepted calls that the fit rests on

	// The episode had so many refusals, which took lag to arrive and named hint. The
	// next is expected to pause calls for wait.
	refusals, lag, hint, wait float64
	waiting                   float64 // calls, or 0 if that is not known
}

// depth returns the seconds' worth of calls that the limit saves up.
func (o outlook) depth() float64 { return max(o.Least-1, 0) / o.High }

// idle returns for how long an episode has no call accepted.
func (o outlook) idle() float64 { return o.wait + o.lag }

// usual returns the rate that the last run comes to under a usual burst.
func (o outlook) usual() float64 { return min(o.High, o.calls/(o.seconds+usualDepth)) }

// plan returns the pace and the probe of the run after an episode.
func plan(o outlook) (pace float64, p probe) {
	if o.longWindow() {
		// It is spent early, for one refusal each time. An even pace would keep the last
		// calls of a job waiting for up to a period.
		return max(o.Low, min(earlyPart*o.Low, 1/max(o.lag, timerGrain))), probe{Horizon: o.Most / o.Low, Fold: runFold}
	}
	pace = o.start()
	p = probe{Horizon: min(o.affordable(pace), o.trusted(pace)), Fold: runFold}
	if (o.runs > 1 || o.changed) && o.depth() >= underDepth {
		p.Fold += cautionFold * min(o.lag, roundTrip)
	}

	// What a limit has left over at the end of a job is lost. So a short job measures an
	// open rate at once, if it can still sit out the pause, and otherwise stays under it.
	left := o.waiting/min(o.High, mostStep*max(o.Low, o.usual())) - o.idle()
	short := o.waiting > 0 && left < leastHorizon && o.Most > 2 && !o.changed
	switch dash := (left - o.idle()) / 2; {
	case short && dash > 0 && !o.narrow() && o.runs < provingRuns && o.wait <= 2*resetGrain:
		p.Horizon = min(p.Horizon, max(steepFold, dash))
		return min(max(pace, o.rate(), o.usual())*(1+o.idle()/p.Horizon), pace+dashCalls/max(o.lag, timerGrain)), p
	case short && o.measured():
		return o.cautious(), p
	case o.depth() >= underDepth && o.sure(): // or the probe would have to spend all that the pause saved
		return pace * (1 + min(o.depth(), o.idle())/p.Horizon/2), p
	}
	return pace, p
}

// longWindow reports whether the limit is a window that names its end, and holds so
// many calls that one refusal for each is affordable.
func (o outlook) longWindow() bool {
	return o.Least == 0 && o.narrow() && o.Most >= callsHorizon/2 && o.hint > 2*resetGrain && o.Most/o.High > o.hint-resetGrain
}

// start returns the foot of the range of rates. A bucket keeps what that leaves, and
// the longer a run lasts, the more its refusal tells.
func (o outlook) start() float64 {
	pace := o.foot()
	if !o.measured() && !o.changed {
		pace = max(pace, o.usual())
	}
	if o.hint > 2*resetGrain { // a faster run would only wait the longer
		pace = min(pace, max(o.Low, o.calls/(o.seconds+o.hint-resetGrain)))
	}
	if o.depth() < underDepth {
		pace *= 1 - underRate
	}
	return pace
}

// affordable returns the horizon that balances the cost of an episode against that
// of staying under the limit.
func (o outlook) affordable(pace float64) float64 {
	first, extra := firstCalls, min(o.refusals-1, pace*o.lag)
	switch {
	case o.depth() < underDepth: // nothing cushions the run, so it ends sooner
		first = callsHorizon
	case !o.Charges:
		extra = min(extra, overshoot*pace*o.lag)
	}
	waste := max(0, o.idle()-o.depth())
	horizon := max(leastHorizon, wasteHorizon*waste, (first+callsHorizon*extra)/pace)
	switch {
	case o.watched:
		horizon = max(leastHorizon, (firstCalls+callsHorizon*extra)/pace)
	case waste == 0 && o.Charges && o.sure(): // it refuses every call of a round trip
		horizon = max(horizon, float64(o.runs)*heldHorizon)
	case waste == 0:
		horizon = max(horizon, float64(o.runs)*min(heldHorizon, max(leastHorizon/2, heldCalls/pace)))
	}
	if o.burstKnown() && (o.Least < 2 || o.depth() < underDepth/4) && o.runs > provingRuns { // more runs would not narrow what the network blurs
		return horizon
	}
	// A bucket keeps what a pace that is too low leaves, until it is full. The pace is
	// expected to be half the doubt too low.
	doubt := max(0, math.Log(o.High/pace))
	return min(horizon, max(horizon/(1+doubt/halvingDoubt), o.depth()/((doubt+halvingDoubt)/2), leastCalls/pace))
}

// trusted returns the longest horizon for a fit that may be far off, whatever it says.
func (o outlook) trusted(pace float64) float64 {
	const unproven = 1.0 / 3 // of what a horizon would be
	// Under a window or a cap, calls come free at the pace at which the search began.
	// Among its refusals, that looks like the refill of a bucket.
	echo := o.High > firstBurst/roundTrip/mostStep
	horizon := math.Inf(1)
	switch young := o.runs < provingRuns; {
	case !o.measured(), o.runs == 1 && !o.changed && (echo || o.depth() < underDepth), young && o.Least > 1 && !o.burstKnown():
		horizon = unproven * max(leastHorizon, 2*firstCalls/pace)
	case o.Least > 0 && !o.burstKnown(): // it would be faster if it had filled up
		horizon = float64(o.runs) * max(leastHorizon, firstCalls/pace)
	case young && o.Least == 0:
		horizon = unproven * wasteHorizon
	}
	if pace < blindPace && o.wait <= leastPause {
		// A spell of refusals for any reason looks like a slow limit. So a slow pace
		// that no server has asked for is kept for no more calls than have shown it.
		horizon = min(horizon, max(steepFold, (o.backing-provingRuns)/pace))
	}
	return horizon
}
