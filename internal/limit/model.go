package limit

import (
	"slices"
	"time"
)

// The figures of a model, in runs.
const (
	// Any two runs fit some bucket, so it takes provingRuns to prove one.
	provingRuns = 3
	// maxRuns are kept. Older ones add little, and may predate a change.
	maxRuns = 6
	// A limit that has fallen is watched for watchRuns, as it may change back.
	watchRuns = 6
)

// model is the last few runs, and the limits that explain them.
type model struct {
	History history `json:"history,omitzero"`
	// Since is the first permit that the present limit has to explain. If that is a
	// refusal, Burst is the size of the bucket that it found empty.
	Since int64   `json:"since,omitempty"`
	Burst float64 `json:"burst,omitempty"`
	Fit   fit     `json:"fit,omitzero"`
	// Shut is the longest that the limit has let nothing through, or said that it
	// would, in seconds.
	Shut float64 `json:"shut,omitempty"`
	// Shuts counts the episodes since the last run in which a call got through.
	Shuts int `json:"shuts,omitempty"`

	// Anchor is the serial of the refusal that ended the last run, and Wasted the
	// permits wasted between that and the start of this run.
	Anchor int64 `json:"anchor,omitempty"`
	Wasted int64 `json:"wasted,omitempty"`

	// Unseen counts the calls that went without a permit of ours, and may have drawn
	// on the limit.
	Unseen int64 `json:"unseen,omitempty"`

	// Proven is set once a bucket has explained provingRuns.
	Proven bool `json:"proven,omitempty"`
	// Changes counts the runs that disagreed with those before, since a limit last
	// explained provingRuns. Changed is set if the very last did, and Watch counts
	// down from the last that did.
	Changes int  `json:"changes,omitempty"`
	Changed bool `json:"changed,omitempty"`
	Watch   int  `json:"watch,omitempty"`
}

// evidence returns what the present limit has to explain.
func (m *model) evidence() evidence {
	from, _ := m.History.index(m.Since)
	return evidence{
		nodes: m.History.Nodes, from: min(from, len(m.History.Nodes)-1), burst: m.Burst,
		was: m.Fit, proven: m.Proven && m.Fit.burstKnown(), shut: m.Shut,
	}
}

// restart leaves a limit to explain only what came after the refusal at an index.
// It keeps the burst if that is known.
func (m *model) restart(refusal int) {
	nodes := m.History.Nodes
	if m.Since, m.Burst = nodes[refusal].Serial, m.Fit.Least; m.Fit.burstKnown() {
		return
	}
	next := slices.IndexFunc(nodes[refusal:], func(n node) bool { return n.Began && n.Fate == passed })
	m.Since, m.Burst = nodes[refusal+max(0, next)].Serial, 0
}

// ended takes in the refusal that has ended a run.
func (m *model) ended(serial int64) {
	m.History.blame(serial, ended)
	m.Anchor, m.Shuts = serial, 0
}

// disregard drops the fit, and leaves the next to explain only the permits from a serial on.
func (m *model) disregard(serial int64) {
	*m = model{History: m.History, Since: serial, Wasted: m.Wasted, Unseen: m.Unseen}
}

// trim drops the oldest runs.
func (m *model) trim() {
	h := &m.History
	if ends := h.ends(); len(ends) >= maxRuns {
		if h.Nodes[ends[1]].Serial > m.Since {
			m.restart(ends[1])
		}
		h.Nodes = slices.Clone(h.Nodes[ends[1]:])
	}
}

// refit finds the limits of up to that rate that explain the history. If none does
// the limit has changed. It leaves the history as it is.
func (m *model) refit(most float64) {
	most = max(most, leastPace*fitGrain)
	m.Changed, m.Watch = false, max(0, m.Watch-1)
	v := m.evidence()
	f := v.explain(leastPace, most)
	if !f.found() {
		m.change(most)
		return
	}
	if m.Fit, m.Proven = f, m.Proven && f.Least > 0; len(v.ends()) >= provingRuns {
		m.Proven, m.Changes = f.Least > 0, 0
	}
}

// outlook returns what a plan needs of the model.
func (m *model) outlook() outlook {
	h, v := &m.History, m.evidence()
	o := outlook{fit: m.Fit, runs: max(1, len(v.ends())), watched: m.Watch > 0, changed: m.Burst > 0}
	if ends := h.ends(); len(ends) > 0 {
		end := ends[len(ends)-1]
		first, last := h.Nodes[h.start(end)].before(), h.Nodes[end]
		o.calls, o.seconds = last.accepted()-first.accepted(), last.At-first.At
	}
	o.backing = h.last().accepted() - h.Nodes[v.from].before().accepted()
	return o
}

// resumeAt returns when an even pace may start, or zero if it may at any time.
func (m *model) resumeAt() time.Time {
	if m.Fit.Resume <= 0 || !m.Fit.sure() {
		return time.Time{}
	}
	return m.History.Origin.Add(seconds(m.History.last().At + m.Fit.Resume))
}
