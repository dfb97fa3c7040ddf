// Bench measures Sluice beside its peers, and prints the tables of
// docs/performance.md. It talks to loopback only.
//
//	go run -C test/bench . [-only do,floods] [-rounds 5]
//
// Every cell is also a Go benchmark, for profiling:
//
//	go test -C test/bench -bench Tables/do -cpuprofile cpu.out
package main

import (
	"flag"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
)

// table is a set of benchmarks that report the same figures.
type table struct {
	name, title string
	figures     []string // units, as given to testing.B.ReportMetric
	rows        []row
}

type row struct {
	name string
	run  func(*testing.B)
}

func tables() []table {
	return []table{doTable(), shareTable(), latencyTable(), doAllTable(), transportTable(), memoryTable(), scalingTable()}
}

func main() {
	testing.Init()
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	only := flags.String("only", "", "the tables to print, separated by commas (default: all)")
	rounds := flags.Int("rounds", 5, "runs of each row, of which the median is shown")
	_ = flags.Parse(os.Args[1:]) // it exits on an error
	if err := run(os.Stdout, *only, *rounds); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(out io.Writer, only string, rounds int) error {
	var names []string
	for _, t := range tables() {
		names = append(names, t.name)
	}
	names = append(names, "floods")
	chosen := names
	if only != "" {
		chosen = strings.Split(only, ",")
	}
	if rounds < 1 {
		return fmt.Errorf("-rounds is %d, but must be positive", rounds)
	}
	for _, name := range chosen {
		if !slices.Contains(names, name) {
			return fmt.Errorf("-only names %q, which is not one of: %s", name, strings.Join(names, ", "))
		}
	}

	_, _ = fmt.Fprintf(out, "%s %s/%s, %d cores\n", runtime.Version(), runtime.GOOS, runtime.GOARCH, runtime.GOMAXPROCS(0))
	for _, t := range tables() {
		if slices.Contains(chosen, t.name) {
			if err := t.print(out, rounds); err != nil {
				return err
			}
		}
	}
	if slices.Contains(chosen, "floods") {
		printFloods(out)
	}
	return nil
}

// print takes the rows in turn, so that a slow spell of the machine hits them all.
func (t table) print(out io.Writer, rounds int) error {
	results := make([][]testing.BenchmarkResult, len(t.rows))
	for range rounds {
		for i, r := range t.rows {
			result := testing.Benchmark(r.run)
			if result.N == 0 {
				return fmt.Errorf("%s: %s failed; go test -bench says why", t.name, r.name)
			}
			results[i] = append(results[i], result)
		}
	}
	printHeading(out, t.title, t.figures...)
	for i, r := range t.rows {
		cells := []string{r.name}
		for _, unit := range t.figures {
			cells = append(cells, median(results[i], unit))
		}
		printRow(out, cells...)
	}
	return nil
}

func median(results []testing.BenchmarkResult, unit string) string {
	var values []float64
	for _, r := range results {
		value := r.Extra[unit]
		switch unit {
		case "ns/op":
			value = float64(r.T) / float64(r.N)
		case "allocs/op":
			value = float64(r.MemAllocs) / float64(r.N)
		}
		values = append(values, value)
	}
	slices.Sort(values)
	if middle := values[len(values)/2]; middle < 100 && middle != float64(int(middle)) {
		return fmt.Sprintf("%.2f", middle)
	}
	return fmt.Sprintf("%.0f", values[len(values)/2])
}

func printHeading(out io.Writer, title string, columns ...string) {
	_, _ = fmt.Fprintf(out, "\n%s\n\n", title)
	printRow(out, append([]string{""}, columns...)...)
	_, _ = fmt.Fprintln(out, "|---"+strings.Repeat("|--:", len(columns))+"|")
}

func printRow(out io.Writer, cells ...string) {
	_, _ = fmt.Fprintln(out, "| "+strings.Join(cells, " | ")+" |")
}
