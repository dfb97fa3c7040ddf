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
	rows := [][]string{{"strategy", "succeeded", "failed", "API calls", "429s", "duplicates", "time", "floor"}}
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

func writeTable(out io.Writer, outcomes []outcome) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', tabwriter.AlignRight)
	_, _ = fmt.Fprintln(table) // Flush reports any error
	for _, row := range tableOf(outcomes) {
		_, _ = fmt.Fprintln(table, strings.Join(row, "\t")+"\t")
	}
	return table.Flush()
}
