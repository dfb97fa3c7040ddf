package limit

// depths are sizes that a limit's bucket might have, in seconds' worth of calls
// beyond the first.
var depths = [...]float64{0, 0.03, 0.06, 0.12, 0.2, 0.33, 0.5, 0.7, 1, 1.4, 2, 3, 5, 10}

// estimate is the rate that the runs so far point to, as the stored format has it.
type estimate struct {
	// Guesses has one for each of depths. Processes of an earlier release learn on
	// from them.
	Guesses []guess `json:"guesses"`
	Runs    int     `json:"runs"`
	Rate    float64 `json:"rate"`
	Hint    float64 `json:"hint"` // the longest of late
}

// guess is the range of rates that one depth allows.
type guess struct {
	Low  float64 `json:"low"`
	High float64 `json:"high"`
	// Doubt is how much worse than the best guess it has done, as a logarithm.
	Doubt float64 `json:"doubt"`
}

// set writes down a fit, and the rate that is made of it.
func (e *estimate) set(f fit, rate float64) {
	const unlikely = 4 // the doubt of a depth that is out of the fit's range
	e.Rate, e.Guesses = rate, make([]guess, len(depths))
	for i, depth := range depths {
		e.Guesses[i] = guess{Low: f.Low, High: f.High}
		if size := 1 + depth*rate; size < f.Least/2 || size > 2*max(f.Most, 1) {
			e.Guesses[i].Doubt = unlikely
		}
	}
}
