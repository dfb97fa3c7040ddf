package main

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
)

// tableOf returns the headings, and a row for each outcome.
func tableOf(outcomes []outcome) [][]string {
	if slices.ContainsFunc(outcomes, func(o outcome) bool { return o.Phases != nil }) {
		return phaseTableOf(outcomes)
	}
	rows := [][]string{{"strategy", "succeeded", "failed", "API calls", "refused", "duplicates", "time", "floor"}}
	for _, o := range outcomes {
		duplicates, floor := "-", "-"
		if o.FloorSeconds != nil {
			duplicates, floor = strconv.Itoa(*o.Duplicates), fmt.Sprintf("%.1f s", *o.FloorSeconds)
		}
		rows = append(rows, []string{
			o.Strategy, fmt.Sprintf("%d of %d", o.Succeeded, o.Requests), strconv.Itoa(o.Failed),
			strconv.Itoa(o.APICalls), strconv.Itoa(o.Throttled), duplicates, fmt.Sprintf("%.1f s", o.Seconds), floor,
		})
	}
	return rows
}

// phaseTableOf has a row for each phase that each replay reached.
func phaseTableOf(outcomes []outcome) [][]string {
	rows := [][]string{{"phase", "strategy", "calls a node", "API calls", "refused", "failed", "time"}}
	for i := range phases {
		for _, o := range outcomes {
			if i < len(o.Phases) {
				p := o.Phases[i]
				rows = append(rows, []string{
					p.Phase, o.Strategy, fmt.Sprintf("%.2f", p.CallsPerNode), strconv.Itoa(p.APICalls), strconv.Itoa(p.Throttled),
					fmt.Sprintf("%d of %d", p.Failed, p.Nodes), fmt.Sprintf("%.1f s", p.Seconds),
				})
			}
		}
	}
	return rows
}

var replayCaption = []string{
	"direct is the bare provider: it retries no call, and requeues the node.",
	"sluice is the same, attached, with FreshFor, InstancesFreshFor and MergeMembers.",
	"Calls are to all hosts, tokens included. A node that fails in the sweep would be",
	"deleted, and one that fails to deregister leaves its member in the pool.",
}

var captions = map[string]string{
	"direct":   "direct retries a refusal alone, and stops at five attempts.",
	"windowed": "windowed runs each batch in sequence, and stops at five attempts.",
	"sluice":   "sluice is not told the limit, and merges member writes (MergeMembers).",
}

// caption says what a reader must know to compare the rows.
func caption(runs []*run) (lines []string) {
	if runs[0].steps > 0 {
		return replayCaption
	}
	for _, r := range runs {
		lines = append(lines, captions[r.name])
	}
	return lines
}

// writeTable writes the rows, and then each note that has any lines.
func writeTable(out io.Writer, rows [][]string, notes ...[]string) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', tabwriter.AlignRight)
	_, _ = fmt.Fprintln(table) // Flush reports any error
	for _, row := range rows {
		_, _ = fmt.Fprintln(table, strings.Join(row, "\t")+"\t")
	}
	for _, lines := range notes {
		if len(lines) > 0 {
			_, _ = fmt.Fprintf(table, "\n%s\n", strings.Join(lines, "\n"))
		}
	}
	return table.Flush()
}
