package main

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
)

// tableOf returns the headings, and a row for each outcome.
func tableOf(outcomes []outcome) [][]string {
	rows := [][]string{{"strategy", "succeeded", "failed", "API calls", "refused", "duplicates", "time", "floor"}}
	for _, o := range outcomes {
		duplicates, floor := "-", "-"
		if o.Duplicates != nil {
			duplicates, floor = strconv.Itoa(*o.Duplicates), fmt.Sprintf("%.1f s", *o.FloorSeconds)
		}
		rows = append(rows, []string{
			o.Strategy, fmt.Sprintf("%d of %d", o.Succeeded, o.Requests), strconv.Itoa(o.Failed),
			strconv.Itoa(o.APICalls), strconv.Itoa(o.Throttled), duplicates, fmt.Sprintf("%.1f s", o.Seconds), floor,
		})
	}
	return rows
}

var captions = map[string]string{
	"direct":   "direct retries a refusal alone, and stops at five attempts.",
	"windowed": "windowed runs each batch in sequence, and stops at five attempts.",
	"sluice":   "sluice is not told the limit, and merges member writes (MergeMembers).",
}

// caption says what a reader must know to compare the rows.
func caption(runs []*run) (lines []string) {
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
