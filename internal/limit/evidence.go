package limit

import "cmp"

// slack is the error allowed in a history: a call may have reached the server so
// many calls and seconds off its place, and others may have made so many calls.
type slack struct{ calls, seconds, others float64 }

func (s slack) at(rate float64) float64 { return s.calls + s.seconds*rate }

// slacks are tried in turn, from an exact fit to a noisy network.
var slacks = [...]slack{{0.005, 0, 0}, {0.02, 0.001, 0}, {0.1, 0.005, 0}}

// rough is the slack of a network that is worse, or of a limit that others use too.
var rough = slack{0.5, 0.03, 1}

// tightest returns the fit with the least slack that there is one with.
func tightest(with func(slack) fit) fit {
	for _, s := range slacks {
		if f := with(s); f.found() {
			return f
		}
	}
	return fit{}
}

// evidence is a history, of which a limit has to explain the nodes from an index on.
// It does if its load, which is the level of a bucket or the count in a window, was at
// its peak at every refusal.
type evidence struct {
	nodes []node
	from  int
	// If burst is set, a bucket of that size was empty at the first of those nodes.
	// Otherwise it was full.
	burst float64
	// was is the fit before the last run, and proven is set if that is a proven bucket.
	was    fit
	proven bool
	// shut is the longest that the limit has let nothing through, or said that it would.
	shut float64
}

// ends returns the index of each refusal that ended a run.
func (v evidence) ends() (ends []int) {
	for i := v.from; i < len(v.nodes); i++ {
		if v.nodes[i].Fate == ended {
			ends = append(ends, i)
		}
	}
	return ends
}

// trickled reports whether a call was accepted between the refusals of the last episode.
func (v evidence) trickled() bool {
	h := history{Nodes: v.nodes}
	var first, last node
	for _, n := range v.nodes[h.start(len(v.nodes)-1):] {
		if n.Fate >= refused {
			first, last = cmp.Or(first, n), n
		}
	}
	return last.accepted() > first.accepted()
}

// overtaking returns how many accepted calls went so soon after n that they may
// have reached the server before it.
func (v evidence) overtaking(n node, s slack) float64 {
	return acceptedBy(v.nodes, n.At+s.seconds) - n.accepted()
}

// explain returns the limits with a rate from low to high that explain the evidence.
// A bucket is the commonest limit, and no window takes the place of one that is known.
func (v evidence) explain(low, high float64) fit {
	f, ends := tightest(func(s slack) fit { return v.buckets(s, low, high) }), v.ends()
	sized := v.was.burstKnown() && v.was.measured() && v.was.Least >= 2
	if !f.found() && v.burst == 0 && len(ends) > 2 && v.nodes[ends[0]].Serial <= firstBurst {
		// Calls under another limiter may have drawn on it just before the first burst.
		later := v
		later.from = (&history{Nodes: v.nodes}).start(ends[1])
		if g := tightest(func(s slack) fit { return later.buckets(s, low, high) }); g.Least >= 2 {
			f = g
		}
	}
	if !f.found() && v.burst == 0 && len(ends) > 1 && !sized { // it may not have been full
		f = v.drawn(ends[0], low, high)
	}
	if v.proven || v.burst > 0 || f.measured() && len(ends) < 2 && v.trickled() {
		return f
	}
	w := tightest(func(s slack) fit { return v.window(s, low) })
	if v.was.Least == 0 && v.was.narrow() && w.Low <= v.was.High && v.was.Low <= w.High && (f.Charges || !f.narrow()) {
		w.Low, w.High = max(w.Low, v.was.Low), min(w.High, v.was.High) // the runs that showed it may be gone
		return w
	}
	switch {
	case !f.found() && !w.found():
		return v.buckets(rough, low, high).or(v.window(rough, low))
	case !f.measured() || len(ends) < 2 || f.Charges && w.sure() && w.Low < f.Low:
		return f.or(w)
	case w.narrow() && w.Low > f.High*narrowRange:
		// Runs at a bucket's pace would never refute the bucket. One at the window's
		// pace soon refutes the window, and a bucket saves up the pause that that costs.
		return w
	}
	return f
}
