// Bench measures Sluice beside its peers, and prints the tables of
// docs/performance.md that are about processor time and memory. It talks to
// loopback only. The command in ./limits prints the others.
//
//	go run -C test/bench . [-only do,transport] [-rounds 3]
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

func tables() []table {
	return []table{doTable(), shareTable(), latencyTable(), doAllTable(), transportTable(), memoryTable(), scalingTable()}
}

func main() {
	testing.Init()
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	only := flags.String("only", "", "the tables to print, separated by commas (default: all)")
	rounds := flags.Int("rounds", 3, "runs of each row, of which the median is shown")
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
	return nil
}
