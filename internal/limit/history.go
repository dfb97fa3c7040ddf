package limit

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// maxNodes bounds a history, which is part of every exchange with a store.
const maxNodes = 72

// history is the calls of the last few runs, as a line of counts over time. The
// calls between two nodes are taken to be evenly spaced.
type history struct {
	// Origin is the time that the nodes count their seconds from.
	Origin time.Time `json:"origin,omitzero"`
	Nodes  []node    `json:"nodes,omitempty"`
}

// node is one call, with the counts up to and including it.
type node struct {
	At       float64 `json:"t"`
	Accepted float64 `json:"a"`
	Refused  float64 `json:"r,omitempty"`
	Fate     fate    `json:"f,omitempty"`
	// Vague says that Accepted may be off by so many either way.
	Vague float64 `json:"v,omitempty"`
}

const (
	halfCall = 0.5
	// leastRest is the seconds without a call that part two waves.
	leastRest = 10
)

type fate int

const (
	passed       fate = iota
	firstRefused      // it ended a run
	lastRefused       // it ended an episode
	trailing          // it was accepted after that
)

func (h *history) last() node {
	if len(h.Nodes) == 0 {
		return node{}
	}
	return h.Nodes[len(h.Nodes)-1]
}

// add appends a call, and the numbers accepted and refused since the last one.
func (h *history) add(at time.Time, accepted, refused float64, f fate) {
	if len(h.Nodes) == 0 {
		h.Origin = at
	}
	last := h.last()
	h.Nodes = append(h.Nodes, node{
		At: max(last.At, rounded(at.Sub(h.Origin).Seconds())), Fate: f,
		Accepted: rounded(last.Accepted + max(0, accepted)), Refused: last.Refused + refused,
	})
}

// rested reports whether there is a rest in the history.
func (h *history) rested() bool {
	for i := 1; i < len(h.Nodes); i++ {
		if h.Nodes[i].At-h.Nodes[i-1].At > leastRest {
			return true
		}
	}
	return false
}

// rounded drops the digits that would only lengthen the stored state.
func rounded(x float64) float64 { return math.Round(x*1e6) / 1e6 }

// starts returns the index of each run's first node.
func (h *history) starts() []int {
	starts := []int{0}
	for i := 1; i < len(h.Nodes); i++ {
		if h.Nodes[i].Fate == passed && h.Nodes[i-1].Fate != passed {
			starts = append(starts, i)
		}
	}
	return starts
}

// thin keeps the history within maxNodes.
func (h *history) thin() {
	h.Nodes = thin(h.Nodes, maxNodes, func(a, b, c node) float64 {
		if a.Fate != passed || b.Fate != passed || c.Fate != passed {
			return math.Inf(1)
		}
		return bend(b.At-a.At, b.Accepted-a.Accepted, c.At-a.At, c.Accepted-a.Accepted)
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
	i, _ := slices.BinarySearchFunc(nodes, at, func(n node, at float64) int { return cmp.Or(cmp.Compare(n.At, at), -1) })
	switch i {
	case 0:
		return nodes[0].Accepted - 1
	case len(nodes):
		return nodes[i-1].Accepted
	}
	a, b := nodes[i-1], nodes[i]
	return a.Accepted + math.Floor((b.Accepted-a.Accepted)*(at-a.At)/(b.At-a.At))
}
