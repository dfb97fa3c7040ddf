package limit

// The figures that shape a run, in seconds and calls.
const (
	// A run that is sure of the limit probes over a horizon of settledHorizon,
	// plus the time of horizonCalls (twice, at low rates), plus more if a refusal is costly: up to
	// wasteHorizon for the part of its pause that the limit does not save up,
	// and lagHorizon for each second that it takes to arrive.
	settledHorizon = 7.0
	horizonCalls   = 9.0
	wasteHorizon   = 65.0
	lagHorizon     = 30.0

	// The pace takes at least leastFold to grow by a factor of e, and lagCaution
	// more for each second of lag.
	leastFold  = 2.0
	lagCaution = 10.0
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
	return min(1+interval*min(x*x/p.Horizon, 1/p.Fold), mostStep)
}

// plan returns the pace and the probe with which to start a run.
func plan(v view, hint, lag float64) (pace float64, p probe) {
	horizon := max(settledHorizon+horizonCalls/v.rate, 2*horizonCalls/v.rate) + wasteHorizon*min(v.waste, 1) + lagHorizon*lag
	// A shallow bucket refuses the least excess, so stay under its rate. A deep
	// one has saved up during the pause, and that is there to be spent.
	under, over := 0.015, 0.01+0.5*min(hint, 1)/horizon
	pace = v.rate * (1 - v.shallow*under + (1-v.shallow)*over)
	return pace, probe{Horizon: horizon / (1 + 25*v.unsure/(1+3*lag)), Fold: leastFold + lagCaution*lag}
}
