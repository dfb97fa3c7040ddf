package limit

// The pace of a run takes runFold seconds to grow by a factor of e, or steepFold if
// nothing is known of the rate. It grows by at most mostStep from one permit to the
// next, or up to slowStep where those are seconds apart.
const (
	runFold   = 1.5
	steepFold = 0.35
	mostStep  = 1.35
	slowStep  = 4.0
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
