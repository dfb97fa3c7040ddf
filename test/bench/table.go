package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"testing"

	"github.com/sluice-actors/sluice/test/bench/internal/markdown"
)

// table is a set of benchmarks that report the same figures.
type table struct {
	name, title string
	figures     []string // units, as given to testing.B.ReportMetric
	rows        []row
	ratios      []ratio
}

type row struct {
	name string
	run  func(*testing.B)
}

// ratio divides the first figure of one row by that of another, run by run.
type ratio struct{ name, of, to string }

// print takes the rows in turn, so that a slow spell of the machine hits them all.
func (t table) print(out io.Writer, rounds int) error {
	results := map[string][]testing.BenchmarkResult{}
	for range rounds {
		for _, r := range t.rows {
			result := testing.Benchmark(r.run)
			if result.N == 0 {
				return fmt.Errorf("%s: %s failed; go test -bench says why", t.name, r.name)
			}
			results[r.name] = append(results[r.name], result)
		}
	}
	t.printResults(out, results)
	return nil
}

func (t table) printResults(out io.Writer, results map[string][]testing.BenchmarkResult) {
	markdown.Heading(out, t.title, append([]string{""}, t.figures...)...)
	for _, r := range t.rows {
		cells := []string{r.name}
		for _, unit := range t.figures {
			cells = append(cells, median(figures(results[r.name], unit)))
		}
		markdown.Row(out, cells...)
	}
	if len(t.ratios) == 0 {
		return
	}

	columns := []string{""}
	for run := range results[t.rows[0].name] {
		columns = append(columns, "Run "+strconv.Itoa(run+1))
	}
	markdown.Heading(out, "Ratios of "+t.figures[0], append(columns, "Range")...)
	for _, r := range t.ratios {
		cells, ratios := []string{r.name}, figures(results[r.of], t.figures[0])
		for run, baseline := range figures(results[r.to], t.figures[0]) {
			ratios[run] /= baseline
			cells = append(cells, fmt.Sprintf("%.2f", ratios[run]))
		}
		markdown.Row(out, append(cells, fmt.Sprintf("%.2f to %.2f", slices.Min(ratios), slices.Max(ratios)))...)
	}
}

// figures returns one figure of each run.
func figures(runs []testing.BenchmarkResult, unit string) (values []float64) {
	for _, r := range runs {
		value := r.Extra[unit]
		switch unit {
		case "ns/op":
			value = float64(r.T) / float64(r.N)
		case "allocs/op":
			value = float64(r.MemAllocs) / float64(r.N)
		}
		values = append(values, value)
	}
	return values
}

func median(values []float64) string {
	middle := slices.Sorted(slices.Values(values))[len(values)/2]
	if middle < 100 && middle != math.Trunc(middle) {
		return fmt.Sprintf("%.2f", middle)
	}
	return markdown.Count(int(math.Round(middle)))
}
