package main

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/sluice-actors/sluice/test/bench/internal/markdown"
)

// cost puts speed and waste in one figure: the time over the floor, times the
// calls for each request. By time alone, the best client would never wait.
func (r result) cost() float64 {
	return r.overFloor * float64(r.requests+r.refusals) / float64(r.requests)
}

// byMerit puts the better result first. No speed makes up for a failure.
func byMerit(a, b result) int {
	return cmp.Or(cmp.Compare(a.failed, b.failed), cmp.Compare(a.cost(), b.cost()))
}

func medianRun(results []result) result {
	return slices.SortedFunc(slices.Values(results), byMerit)[len(results)/2]
}

// A record is the median run of one setting on each shape.
type record struct {
	setting string
	results []result
}

// overall is the failures on all shapes, and the geometric mean of the costs.
func (r record) overall() (failed int, cost float64) {
	var logs float64
	for _, result := range r.results {
		failed += result.failed
		logs += math.Log(result.cost())
	}
	return failed, math.Exp(logs / float64(len(r.results)))
}

// A comparison is the records of Sluice and of every setting of every peer.
type comparison struct {
	shapes []shape
	sluice record
	peers  []peerRecords
}

type peerRecords struct {
	name    string
	records []record // two for each setting, as try returns them
}

// compare plays the peers on the shapes, for which Sluice has its lines already.
func compare(sim simulation, shapes []shape, sluice []line, peers []peer) comparison {
	c := comparison{shapes: shapes}
	for _, l := range sluice {
		c.sluice.results = append(c.sluice.results, medianRun(l.results))
	}
	for _, p := range peers {
		records := make([]record, 2*len(p.settings))
		onAllCores(len(p.settings), func(i int) { records[2*i], records[2*i+1] = sim.try(p.settings[i], shapes) })
		c.peers = append(c.peers, peerRecords{p.name, records})
	}
	return c
}

// try plays a setting with one client for all routes, and with one for each.
func (sim simulation) try(setting setting, shapes []shape) (shared, split record) {
	shared.setting, split.setting = setting.name, setting.name+", per route"
	for _, s := range shapes {
		r := medianRun(sim.play(s, setting.layer.client))
		shared.results = append(shared.results, r)
		if len(s.traffic.streams) > 1 {
			r = medianRun(sim.play(s, setting.layer.perRoute().client))
		}
		split.results = append(split.results, r)
	}
	return shared, split
}

func (p peerRecords) bestFor(shape int) record {
	return slices.MinFunc(p.records, func(a, b record) int { return byMerit(a.results[shape], b.results[shape]) })
}

func (p peerRecords) bestOverall() record {
	return slices.MinFunc(p.records, func(a, b record) int {
		aFailed, aCost := a.overall()
		bFailed, bCost := b.overall()
		return cmp.Or(cmp.Compare(aFailed, bFailed), cmp.Compare(aCost, bCost))
	})
}

const cellLegend = "A cell is the time over the floor, and the refusals. A peer that beats Sluice is bold."

func (c comparison) printBestOverall(out io.Writer) {
	columns, best := []string{"", "Sluice"}, make([]record, len(c.peers))
	_, cost := c.sluice.overall()
	costs := []string{"Cost, geometric mean", fmt.Sprintf("%.2f", cost)}
	for i, p := range c.peers {
		best[i] = p.bestOverall()
		_, cost := best[i].overall()
		columns, costs = append(columns, p.name+": "+best[i].setting), append(costs, fmt.Sprintf("%.2f", cost))
	}
	markdown.Heading(out, "Each peer in its best single setting. "+cellLegend, columns...)
	for i, s := range c.shapes {
		cells := []string{s.name, c.cell(c.sluice, i)}
		for _, r := range best {
			cells = append(cells, c.cell(r, i))
		}
		markdown.Row(out, cells...)
	}
	markdown.Row(out, costs...)
}

func (c comparison) printBestForEach(out io.Writer) {
	columns := []string{"", "Sluice"}
	for _, p := range c.peers {
		columns = append(columns, p.name)
	}
	markdown.Heading(out, "Each peer in its best setting for each shape. "+cellLegend, columns...)
	for i, s := range c.shapes {
		cells := []string{s.name, c.cell(c.sluice, i)}
		for _, p := range c.peers {
			best := p.bestFor(i)
			cells = append(cells, c.cell(best, i)+" ("+best.setting+")")
		}
		markdown.Row(out, cells...)
	}
}

func (c comparison) printEverySetting(out io.Writer) {
	columns, cells := []string{""}, []string{"Sluice"}
	for i, s := range c.shapes {
		columns, cells = append(columns, s.name), append(cells, c.cell(c.sluice, i))
	}
	markdown.Heading(out, "Every setting. "+cellLegend, columns...)
	markdown.Row(out, cells...)
	for _, p := range c.peers {
		for i, r := range p.records {
			if split := i%2 == 1; split && slices.Equal(r.results, p.records[i-1].results) {
				continue // these shapes have one route
			}
			cells := []string{p.name + ": " + r.setting}
			for i := range c.shapes {
				cells = append(cells, c.cell(r, i))
			}
			markdown.Row(out, cells...)
		}
	}
}

func (c comparison) cell(of record, shape int) string {
	r := of.results[shape]
	text := fmt.Sprintf("%.2f, %s", r.overFloor, markdown.Count(r.refusals))
	if r.failed > 0 {
		text = fmt.Sprintf("%s failed, %s", markdown.Count(r.failed), markdown.Count(r.refusals))
	}
	if c.shapes[shape].target.medianRead > 0 {
		text += fmt.Sprintf("; a read %.2f s", r.medianRead.Seconds())
	}
	if byMerit(r, c.sluice.results[shape]) < 0 {
		return "**" + text + "**"
	}
	return text
}
