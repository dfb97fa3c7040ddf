package main

import (
	"cmp"
	"flag"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/test/bench/internal/markdown"
)

// table is a set of benchmarks that report the same figures.
type table struct {
	name, title string
	figures     []string // units, as given to testing.B.ReportMetric
	rows        []row
	ratios      []ratio
	// A run of a row is one pass of a second, or the sum of several passes, between
	// which all other rows have their turn. A virtual machine's speed can halve from
	// one second to the next, which a ratio of single passes takes for a difference.
	passes int
	pass   time.Duration
}

type row struct {
	name string
	run  func(*testing.B)
}

// ratio divides the first figure of one row by that of another, run by run.
type ratio struct{ name, of, to string }

// print takes the rows in turn, so that a slow spell of the machine hits them all.
func (t table) print(out io.Writer, rounds int) error {
	// testing.Benchmark has no other way to be told how long to run.
	if err := flag.Set("test.benchtime", cmp.Or(t.pass, time.Second).String()); err != nil {
		return err
	}
	results := map[string][]testing.BenchmarkResult{}
	for range rounds {
		runs := map[string]testing.BenchmarkResult{}
		for range max(t.passes, 1) {
			for _, r := range t.rows {
				result := testing.Benchmark(r.run)
				if result.N == 0 {
					return fmt.Errorf("%s: %s failed; go test -bench says why", t.name, r.name)
				}
				runs[r.name] = sum(result, runs[r.name])
			}
		}
		for name, run := range runs {
			results[name] = append(results[name], run)
		}
	}
	t.printResults(out, results)
	return nil
}

// sum adds b to a. Only a's own figures, from ReportMetric, are kept.
func sum(a, b testing.BenchmarkResult) testing.BenchmarkResult {
	a.N, a.T, a.MemAllocs = a.N+b.N, a.T+b.T, a.MemAllocs+b.MemAllocs
	return a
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
		case "requests/s":
			value = float64(r.N) / r.T.Seconds()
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
