package limit

import (
	"slices"
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
)

// The figures of a model, in runs.
const (
	// Any two runs fit some bucket, so it takes provingRuns to prove one.
	provingRuns = 3
	// maxRuns are kept. Older ones add little, and may predate a change.
	maxRuns = 6
	// One change of the rate spoils changeRuns. If more disagree in a row, it is
	// the burst that is wrong.
	changeRuns = 3
	// A limit that has changed is watched for watchRuns, as it may change back.
	watchRuns = 6
)

// model is the last few runs, and the limits that explain them.
type model struct {
	History history `json:"history,omitzero"`
	Fit     fit     `json:"fit,omitzero"`
	// Anchor is the serial of the refusal that ended the last run, and Wasted the
	// permits wasted between that and the start of this run.
	Anchor int64 `json:"anchor,omitempty"`
	Wasted int64 `json:"wasted,omitempty"`

	// Unseen counts the calls of this run that went without a permit of ours, and
	// may have drawn on the limit.
	Unseen int64 `json:"unseen,omitempty"`
	// Waves is set if an earlier wave of calls backs the slowest rate of Fit.
	Waves bool `json:"waves,omitempty"`

	// Proven is set once a bucket has explained provingRuns.
	Proven bool `json:"proven,omitempty"`
	// Changes counts the latest runs that disagreed with those before, and Changed
	// is set if the very last did. Watch counts down from the last that did.
	Changes int  `json:"changes,omitempty"`
	Changed bool `json:"changed,omitempty"`
	Watch   int  `json:"watch,omitempty"`
}

// ended takes in a run: a sample of its permits, and the refused one that ended
// it. wasted counts the permits refused or not used since the run before ended.
func (m *model) ended(marks []permit.Stamp, end permit.Stamp, wasted int64) {
	h := &m.History
	if starts := h.starts(); len(starts) >= maxRuns {
		h.Nodes = m.since(starts[2])
	}
	used := min(max(0, 1-float64(wasted-m.Wasted)/float64(end.Serial-marks[0].Serial)), 1)
	unseen := float64(m.Unseen) / 2 / float64(end.Serial-marks[0].Serial) // for each permit
	last := permit.Stamp{Serial: marks[0].Serial - 1}
	for _, mark := range marks {
		if mark.Serial >= end.Serial { // the last accepted call lies before this mark
			calls := end.Serial - 1 - last.Serial
			span := float64(mark.At.Sub(last.At)) * float64(calls) / float64(mark.Serial-last.Serial)
			mark = permit.Stamp{At: earlier(last.At.Add(time.Duration(span)), end.At), Serial: end.Serial - 1}
		}
		if mark.Serial > last.Serial {
			h.add(mark.At, float64(mark.Serial-last.Serial)*(used+unseen), 0, passed)
			last = mark
		}
		if last.Serial == end.Serial-1 {
			break
		}
	}
	h.add(end.At, 0, 1, firstRefused)
	h.thin()
	starts := h.starts()
	h.Nodes[starts[len(starts)-1]].Vague, m.Unseen = float64(m.Unseen)/2, 0

	if !m.Changed {
		m.Changes = 0
	}
	m.Anchor, m.Changed, m.Watch = end.Serial, false, max(0, m.Watch-1)
}

// closed takes in the rest of the episode that ended the last run. It reports
// whether that run is known.
func (m *model) closed(e episode) bool {
	if m.Anchor != e.First.Serial || len(m.History.Nodes) == 0 {
		return false
	}
	if e.Last.Serial > e.First.Serial && e.Unused == 0 { // or it is not known which were sent
		m.History.add(e.Last.At, float64(e.accepted()), float64(e.Refusals-1), lastRefused)
	}
	return true
}

// trailed takes in the calls that passed between an episode and its pause.
func (m *model) trailed(e episode, last permit.Stamp) {
	calls := last.Serial - e.Last.Serial
	if e.Unused > 0 {
		calls += e.accepted() - e.Unused
	}
	if calls > 0 {
		m.History.add(last.At, float64(calls), 0, trailing)
	}
}

// raced takes in a first burst of which so many were accepted.
func (m *model) raced(e episode, accepted int64, last permit.Stamp) {
	if accepted == 0 {
		return
	}
	*m = model{Anchor: e.First.Serial, Wasted: m.Wasted}
	m.History.add(e.First.At, 1, 0, passed)
	m.History.add(e.First.At, float64(accepted-1), 0, passed)
	m.History.add(e.First.At, 0, 1, firstRefused)
	m.History.add(last.At, float64(last.Serial-accepted-e.Refusals-e.Unused), float64(e.Refusals-1), trailing)
}

// stillRefused takes in that the first call after a pause was refused too.
func (m *model) stillRefused(at time.Time) {
	if n := len(m.History.Nodes); n > 0 && n < maxNodes {
		m.History.add(at, 0, 1, lastRefused)
	}
}

// since returns the history from the run that starts at a node. If the burst is
// known, one call of that size stands in for the runs that showed it.
func (m *model) since(start int) []node {
	nodes := m.History.Nodes
	if start == 0 || !m.Fit.burstKnown() {
		return slices.Clone(nodes[start:])
	}
	refusal := start - 1
	for refusal > 0 && nodes[refusal].Fate != firstRefused {
		refusal--
	}
	// The refusal came with anything up to one call left in the bucket.
	full, empty := nodes[refusal], nodes[refusal]
	empty.Accepted += halfCall
	full.Accepted, full.Fate = empty.Accepted-m.Fit.Least+1, passed
	spent := empty
	spent.Fate, empty.Vague = passed, halfCall
	return slices.Concat([]node{full, spent, empty}, nodes[refusal+1:])
}

// refit finds the limits of up to that rate that explain the history. If none
// does the limit has changed, and only the last run counts.
func (m *model) refit(most float64) {
	h, starts := &m.History, m.History.starts()
	most = max(most, leastPace*fitGrain)
	defer func() { m.Waves = h.rested() && m.Fit.measured() }()
	if f := explain(h.Nodes, leastPace, most, m.Proven && m.Fit.burstKnown()); f.found() {
		m.Fit, m.Proven = f, f.Least > 0 && (m.Proven || len(starts) >= provingRuns)
		return
	}
	if !m.Changed {
		m.Changes, m.Changed, m.Watch = m.Changes+1, true, watchRuns
	}
	latest, least := starts[len(starts)-1], leastPace
	if latest > 0 {
		if m.Changes <= changeRuns && m.Fit.burstKnown() {
			nodes := m.since(latest)
			if f := explain(nodes, leastPace, most, true); f.found() {
				h.Nodes, m.Fit = nodes, f
				return
			}
		}
		// The limit was used up before this run, so it has refilled what that took.
		before, end := h.Nodes[latest-1], h.last()
		least = min(max(least, (end.Accepted-before.Accepted-1)/max(end.At-before.At, timerGrain)), most/fitGrain)
	}
	h.Nodes, m.Proven = slices.Clone(h.Nodes[latest:]), false
	if m.Fit = explain(h.Nodes, least, most, false); !m.Fit.found() {
		m.Fit = fit{Low: least, High: most}
	}
}

// outlook returns what a plan needs.
func (m *model) outlook() outlook {
	starts := m.History.starts()
	o := outlook{fit: m.Fit, runs: len(starts), watched: m.Watch > 0}
	first, last := m.History.Nodes[starts[o.runs-1]], m.History.last()
	o.calls, o.seconds = last.Accepted-first.Accepted+1, last.At-first.At
	o.backing = last.Accepted - m.History.Nodes[0].Accepted + 1
	return o
}

// resumeAt returns when an even pace may start, or zero if it may at any time.
func (m *model) resumeAt() time.Time {
	if m.Fit.Resume <= 0 || !m.Fit.sure() {
		return time.Time{}
	}
	return m.History.Origin.Add(seconds(m.History.last().At + m.Fit.Resume))
}
