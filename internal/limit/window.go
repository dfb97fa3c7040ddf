package limit

import "math"

// phases is how many starts of a fixed window are tried.
const phases = 50

// periods are the lengths of window that are in use, in seconds.
var periods = [...]float64{1, 2, 3, 5, 10, 15, 20, 30, 60}

// A window of over usualPeriod is believed only of a limit that has been shut for a
// shutPart-th of that.
const usualPeriod, shutPart = 5, 4

// window fits the shortest window that it can, but rather one that can be shut for as
// long as the limit was. A window that is long beside the history would explain anything.
func (v evidence) window(s slack, low float64) (f fit) {
	span := v.nodes[len(v.nodes)-1].At - v.nodes[v.from].At
	for _, period := range periods {
		fitsShut := period >= v.shut-resetGrain
		if period > max(span, 1) || period > max(usualPeriod, shutPart*v.shut) {
			break
		}
		if f.found() && !fitsShut {
			continue
		}
		// So would a long one of only a few calls.
		if w := v.sliding(s, period).or(v.fixed(s, period)); w.High >= low && (period <= 2 || w.Most >= firstBurst) {
			if f = w; fitsShut {
				break
			}
		}
	}
	return f
}

// held returns the most calls since a time that can have counted against a refused one.
func (v evidence) held(n node, s slack, since float64) float64 {
	if v.nodes[0].Fate != passed && since < v.nodes[0].At {
		return math.Inf(1)
	}
	return n.accepted() + v.overtaking(n, s) - acceptedBy(v.nodes, since)
}

// sliding fits a sliding window of that period.
func (v evidence) sliding(s slack, period float64) fit {
	nodes, end := v.nodes[v.from:], v.nodes[len(v.nodes)-1]
	peak, refusing := 0.0, math.Inf(1)
	blur := s.seconds + s.calls*period/max(1, end.accepted()-acceptedBy(nodes, end.At-period))
	for _, n := range nodes {
		if n.Fate >= refused {
			refusing = min(refusing, v.held(n, s, n.At-period-blur))
		}
		peak = max(peak, n.accepted()-acceptedBy(nodes, n.At-period+blur), acceptedBy(nodes, n.At+period-blur)-n.accepted())
	}
	f := window(peak, refusing, s, period)
	if !f.found() {
		return f
	}
	// An even pace must not overtake the calls that leave the window.
	for _, n := range nodes {
		if later := end.accepted() - n.accepted(); later < peak && n.Fate == passed {
			f.Resume = max(f.Resume, n.At+period-(peak-later-1)/f.Low-end.At+arrivalSkew)
		}
	}
	return f
}

// fixed fits a fixed window of that period, which may start at any phase.
func (v evidence) fixed(s slack, period float64) (f fit) {
	nodes, step := v.nodes[v.from:], period/phases
	if !v.mayBeFixed(s, period) {
		return f
	}
	for phase := range phases {
		peak, refusing := 0.0, math.Inf(1)
		counted, full := math.Inf(-1), math.Inf(-1) // the latest windows that were looked at
		for _, n := range nodes {
			// The window of this call starts within a step after start.
			offset := float64(phase) * step
			start := offset + period*math.Floor((n.At-offset)/period)
			if start > counted {
				peak, counted = max(peak, acceptedBy(nodes, start+period-timerGrain)-acceptedBy(nodes, start+step)), start
			}
			if n.At < start+step {
				start -= period
			}
			if n.Fate >= refused && start > full { // a later refusal finds no fewer calls in it
				refusing, full = min(refusing, v.held(n, s, start-timerGrain)), start
			}
			if refusing+s.at(peak/period)+s.others < peak {
				break
			}
		}
		f = f.or(window(peak, refusing, s, period))
	}
	return f
}

// mayBeFixed is a quick test that every fixed window passes. It holds no more than the
// calls of the period before any refusal, and those of half a period fill two at most.
// A third allows for the blur of the phases.
func (v evidence) mayBeFixed(s slack, period float64) bool {
	nodes, most, size := v.nodes[v.from:], 0.0, math.Inf(1)
	for _, n := range nodes {
		if most = max(most, n.accepted()-acceptedBy(nodes, n.At-period/2)); n.Fate >= refused {
			size = min(size, v.held(n, s, n.At-2*period/phases-period-timerGrain))
		}
	}
	return size >= 1 && most/3 <= size+s.at(most/period)+s.others
}

// window returns the fit of a window with that peak count, and that lowest count
// at a refusal. What a window saves up comes back all at once or not at all, so
// none of it is taken for a burst.
func window(peak, refusing float64, s slack, period float64) fit {
	if refusing < 1 || math.IsInf(refusing, 1) || refusing+s.at(peak/period)+s.others < peak {
		return fit{}
	}
	return fit{Low: max(1, min(peak, refusing)) / period, High: max(peak, refusing) / period, Most: max(peak, refusing)}
}
