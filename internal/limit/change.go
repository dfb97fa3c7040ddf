package limit

// mostChanges is how often a bucket may seem to change its rate before it is proven
// again. After that it is its size that is wrong.
const mostChanges = 2

// change finds another limit, as none like the present one explains the history.
func (m *model) change(most float64) {
	was, ends := m.Fit, m.History.ends()
	m.Changes, m.Changed = m.Changes+1, true
	known := len(ends) > 1 && was.burstKnown()
	switch {
	case m.windowAllAlong():
	case known && was.Least < 2 && m.Proven:
		m.changeSpacing(ends, most)
	case known && was.Least >= 2 && (m.Proven || was.measured()) && m.Changes <= mostChanges && m.changeRate(ends, most):
	default:
		m.changeAll(ends, most)
	}
	switch { // only a limit that has fallen is likely to change back
	case m.Fit.rate() < stepDown*was.rate():
		m.Watch = watchRuns
	case stepDown*m.Fit.Low > was.High:
		m.Watch = 0
	}
}

// windowAllAlong fits a window to all the runs that were put down to buckets, and
// reports whether there is one.
func (m *model) windowAllAlong() bool {
	all := evidence{nodes: m.History.Nodes, shut: m.Shut}
	f := tightest(func(s slack) fit { return all.window(s, leastPace) })
	if f.sure() {
		m.Since, m.Burst, m.Fit, m.Proven, m.Changed = 0, 0, f, false, false
	}
	return f.sure()
}

// changeSpacing follows a bucket of one call. It keeps no count, so what it refuses
// is the pace of the moment.
func (m *model) changeSpacing(ends []int, most float64) {
	h := &m.History
	if n := len(ends); n >= provingRuns { // a larger one that never fills looks the same
		if f := (evidence{nodes: h.Nodes}).drawn(ends[n-provingRuns], leastPace, most); f.found() && f.High < stepDown*m.Fit.Low {
			m.Since, m.Burst, m.Fit, m.Proven = h.Nodes[h.start(ends[n-provingRuns])].Serial, 0, f, false
			return
		}
	}
	end := ends[len(ends)-1]
	if f := m.emptiedAt(end, len(h.Nodes)).explain(leastPace, most); f.found() {
		most = f.High
	}
	m.Since, m.Burst, m.Fit = h.Nodes[end].Serial, 1, fit{Low: most / fitGrain, High: most, Least: 1, Most: 1}
}

// changeRate fits a bucket of the same size and another rate, and reports whether
// there is one. The change came somewhere in the last run, so what that run came
// to lies between the old rate and the new, and only its episode measures the new.
func (m *model) changeRate(ends []int, most float64) bool {
	was, began, end := m.Fit, ends[len(ends)-2], ends[len(ends)-1]
	low, high := leastPace, most
	switch mean := m.emptiedAt(began, end+1).explain(low, high); {
	case !mean.found():
	case mean.rate() < was.rate():
		high = mean.High
	default:
		low, high = mean.Low, min(most, mostDoubt*mean.High)
	}
	episode := m.emptiedAt(end, len(m.History.Nodes))
	f := episode.explain(low, high)
	if !f.found() {
		f = episode.explain(leastPace, most)
	}
	if !f.found() {
		return false
	}
	if !f.measured() { // a guess, which the next run corrects
		f.Low = min(was.Low/mostDoubt, f.High/(1+overshoot))
	}
	m.Since, m.Burst, m.Fit = m.History.Nodes[end].Serial, was.Least, f
	return true
}

// emptiedAt returns the evidence from a refusal up to an index, for a bucket like the present one.
func (m *model) emptiedAt(refusal, to int) evidence {
	return evidence{nodes: m.History.Nodes[:to], from: refusal, burst: m.Fit.Least, was: m.Fit}
}

// changeAll fits any limit to the last run alone.
func (m *model) changeAll(ends []int, most float64) {
	h, least := &m.History, leastPace
	end := len(h.Nodes) - 1
	if len(ends) > 0 {
		end = ends[len(ends)-1]
	}
	start := h.start(end)
	if start > 0 { // the limit was used up before this run, so it has refilled what that took
		before, end := h.Nodes[start-1], h.Nodes[end]
		least = min(max(least, (end.accepted()-before.accepted()-1)/max(end.At-before.At, timerGrain)), most/fitGrain)
	}
	m.Since, m.Burst, m.Proven = h.Nodes[start].Serial, 0, false
	if m.Fit = m.evidence().explain(least, most); !m.Fit.found() {
		m.Fit = fit{Low: least, High: most}
	}
}
