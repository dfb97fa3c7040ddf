package limit

import (
	"cmp"
	"math"
	"slices"
	"sort"
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
)

// maxNodes bounds a history, which is part of every exchange with a store.
const maxNodes = 80

// history is the permits of the last few runs, and what became of them. It keeps a
// sample, and takes the permits between two nodes to be evenly spaced. A call counts
// as accepted until it is known to be lost, which may be in any order.
type history struct {
	// Origin is the time that the nodes count their seconds from.
	Origin time.Time `json:"origin,omitzero"`
	Nodes  []node    `json:"nodes,omitempty"`
}

// node is one permit, with the counts up to and including it.
type node struct {
	At     float64 `json:"t"`
	Serial int64   `json:"s"`
	// Lost counts the permits that led to no accepted call, and Refused those of
	// them that were refused. Unseen counts the calls that went without a permit.
	Lost    int64 `json:"l,omitempty"`
	Refused int64 `json:"r,omitempty"`
	Unseen  int64 `json:"u,omitempty"`
	Fate    fate  `json:"f,omitempty"`
	// Began is set on the first permit of a run.
	Began bool `json:"b,omitempty"`
}

type fate int

const (
	passed  fate = iota
	unused       // no call went on the permit
	stray        // it was refused, but that is not put down to the limit
	refused      // by the limit
	ended        // the same, and it ended a run
)

func (n node) accepted() float64 { return float64(n.Serial - n.Lost) }

// before returns the counts up to the permit before n, at the time of n.
func (n node) before() node {
	if n.Serial--; n.Fate >= unused {
		n.Lost--
	}
	if n.Fate >= stray {
		n.Refused--
	}
	return n
}

func (h *history) last() node {
	if len(h.Nodes) == 0 {
		return node{}
	}
	return h.Nodes[len(h.Nodes)-1]
}

// index returns where the node of a serial is, or would be.
func (h *history) index(serial int64) (i int, found bool) {
	return slices.BinarySearchFunc(h.Nodes, serial, func(n node, serial int64) int { return cmp.Compare(n.Serial, serial) })
}

// seconds returns a time as nodes have it, without the digits that would only
// lengthen the stored state.
func (h *history) seconds(at time.Time) float64 {
	return math.Round(at.Sub(h.Origin).Seconds()*1e6) / 1e6
}

// extend brings the history up to the latest permit, by a sample of its run.
func (h *history) extend(marks []permit.Stamp, latest permit.Stamp, unseen int64) {
	if len(marks) == 0 {
		return
	}
	if len(h.Nodes) == 0 {
		h.Origin = marks[0].At
	}
	from := h.last()
	from.Serial = max(from.Serial, marks[0].Serial-1)
	for i, mark := range append(slices.Clip(marks), latest) {
		if last := h.last(); mark.Serial > last.Serial && mark.Serial <= latest.Serial {
			h.Nodes = append(h.Nodes, node{
				At: max(last.At, h.seconds(mark.At)), Serial: mark.Serial, Lost: last.Lost, Refused: last.Refused, Began: i == 0,
				Unseen: last.Unseen + max(0, unseen-last.Unseen)*(mark.Serial-from.Serial)/max(1, latest.Serial-from.Serial),
			})
		}
	}
}

// lose takes in that a permit led to no accepted call. Its neighbours become nodes
// too, as a limit shows in just which calls it lets through.
func (h *history) lose(stamp permit.Stamp, f fate) {
	if len(h.Nodes) == 0 || stamp.Serial < h.Nodes[0].Serial || stamp.Serial > h.last().Serial {
		return
	}
	for serial := stamp.Serial - 1; serial <= stamp.Serial+1; serial++ {
		h.split(serial)
	}
	i, found := h.index(stamp.Serial)
	if found && h.Nodes[i].Fate != passed {
		return
	}
	if found {
		n := &h.Nodes[i]
		if n.Fate = f; i > 0 && i < len(h.Nodes)-1 {
			n.At = min(max(h.seconds(stamp.At), h.Nodes[i-1].At), h.Nodes[i+1].At)
		}
	}
	for ; i < len(h.Nodes); i++ {
		if h.Nodes[i].Lost++; f >= stray {
			h.Nodes[i].Refused++
		}
	}
	h.thin()
}

// split gives a permit a node, unless it is among permits of which some were lost.
func (h *history) split(serial int64) {
	i, found := h.index(serial)
	if found || i == 0 || i == len(h.Nodes) || h.Nodes[i].before().Lost != h.Nodes[i-1].Lost {
		return
	}
	a, b := h.Nodes[i-1], h.Nodes[i]
	part := float64(serial-a.Serial) / float64(b.Serial-a.Serial)
	h.Nodes = slices.Insert(h.Nodes, i, node{
		At: min(b.At, max(a.At, math.Round((a.At+part*(b.At-a.At))*1e6)/1e6)), Serial: serial,
		Lost: a.Lost, Refused: a.Refused, Unseen: a.Unseen + int64(part*float64(b.Unseen-a.Unseen)),
	})
}

// blame puts the refusals from a serial on down to the limit. The first of them
// becomes f.
func (h *history) blame(serial int64, f fate) {
	for i, _ := h.index(serial); i < len(h.Nodes); i++ {
		if h.Nodes[i].Fate == stray {
			h.Nodes[i].Fate, f = f, refused
		}
	}
}

// excuse drops what became of the permits from a serial on, as it is not known when
// their calls arrived.
func (h *history) excuse(serial int64) {
	i, _ := h.index(serial)
	if i == len(h.Nodes) {
		return
	}
	for accepted := h.Nodes[i].before().accepted(); i < len(h.Nodes); i++ {
		n := &h.Nodes[i]
		n.Lost, n.Fate = n.Serial-int64(accepted), max(unused, min(n.Fate, stray))
	}
}

// ends returns the index of each refusal that ended a run.
func (h *history) ends() []int { return evidence{nodes: h.Nodes}.ends() }

// start returns the index at which the run of a node began.
func (h *history) start(i int) int {
	for i > 0 && !h.Nodes[i].Began {
		i--
	}
	return i
}

// thin keeps the history within maxNodes, and the ends of its runs for as long as it can.
func (h *history) thin() {
	latest := h.last().Serial
	h.Nodes = thin(h.Nodes, maxNodes, func(a, b, c node) float64 {
		if b.Began || c.Began || b.Fate == ended || c.Fate == ended {
			return math.MaxFloat64 / float64(latest-b.Serial)
		}
		return bend(b.At-a.At, b.accepted()-a.accepted(), c.At-a.At, c.accepted()-a.accepted()) / math.Sqrt(float64(latest-b.Serial))
	})
}

// bend returns by how many calls a point is off the line from the origin to
// another.
func bend(at, calls, endAt, endCalls float64) float64 {
	if endAt <= 0 {
		return 0
	}
	return math.Abs(calls - endCalls*at/endAt)
}

// thin makes room in a line of more than most points. It drops those that cost
// the least to leave out, several at a time so that it is seldom needed.
func thin[T any](points []T, most int, cost func(before, point, after T) float64) []T {
	for len(points) > most {
		costs := make([]float64, len(points)-2)
		for i := range costs {
			costs[i] = cost(points[i], points[i+1], points[i+2])
		}
		cheap := slices.Sorted(slices.Values(costs))[most/4]
		kept := points[:1]
		for i := 0; i < len(costs); i++ {
			if costs[i] <= cheap { // its neighbour stays, as that now costs more
				i++
			}
			kept = append(kept, points[i+1])
			if i == len(costs)-1 {
				kept = append(kept, points[i+2])
			}
		}
		points = kept
	}
	return points
}

// acceptedBy returns how many calls had been accepted by that time.
func acceptedBy(nodes []node, at float64) float64 {
	i := sort.Search(len(nodes), func(i int) bool { return nodes[i].At > at })
	switch i {
	case 0:
		return nodes[0].before().accepted()
	case len(nodes):
		return nodes[i-1].accepted()
	}
	a, b := &nodes[i-1], &nodes[i]
	return a.accepted() + math.Floor((b.accepted()-a.accepted())*(at-a.At)/(b.At-a.At))
}
