// Limits measures Sluice on the limits that real servers have, and prints the
// tables of docs/performance.md. It floods nginx and HAProxy, which it starts on
// loopback, on the real clock, and the simulator in virtual time.
//
//	go run -C test/bench ./limits          # Sluice beside its targets
//	go run -C test/bench ./limits -short   # the same in brief, for CI
//	go run -C test/bench ./limits -peers   # Sluice beside its peers
//
// It fails if a request through Sluice fails or is done twice. A missed target
// is shown in bold.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

type options struct {
	on, rows           string
	short, peers, each bool
	runs               int
	seed               uint64
	refusal            time.Duration
}

func parseOptions(args []string) options {
	var o options
	flags := flag.NewFlagSet("limits", flag.ExitOnError)
	flags.StringVar(&o.on, "on", "", `"servers" or "simulator" (default: both)`)
	flags.StringVar(&o.rows, "rows", "", "run only the rows whose name has this text")
	flags.BoolVar(&o.short, "short", false, "run each row once, and flood the servers for 10 s instead of 40")
	flags.BoolVar(&o.peers, "peers", false, "compare with the peers, on the simulator")
	flags.BoolVar(&o.each, "each", false, "with -peers, show each setting instead of the best")
	flags.IntVar(&o.runs, "runs", 0, "runs of each row (default: 20 on the simulator, 3 on the servers, 1 with -peers)")
	flags.Uint64Var(&o.seed, "seed", 1, "the simulator's seed in the first run")
	flags.DurationVar(&o.refusal, "refusal", 0, "how long the simulator's refusals take (default: 20 to 200 ms, by the run; 50 ms with -peers)")
	_ = flags.Parse(args) // it exits on an error
	return o
}

// main runs as a test, because virtual time is only to be had inside one.
func main() {
	o := parseOptions(os.Args[1:])
	os.Args = os.Args[:1] // the testing package would parse them too
	matchAll := func(_, _ string) (bool, error) { return true, nil }
	testing.Main(matchAll, []testing.InternalTest{{Name: "limits", F: func(t *testing.T) {
		if err := o.run(t, os.Stdout); err != nil {
			fmt.Fprintln(os.Stderr, "limits:", err)
			t.Fail()
		}
		fmt.Println() // keeps the verdict out of the last table
	}}}, nil, nil)
}

func (o options) run(t *testing.T, out io.Writer) error {
	proxied := slices.DeleteFunc(realShapes(), func(s realShape) bool { return o.on == "simulator" || o.peers || !strings.Contains(s.name, o.rows) })
	simulated := slices.DeleteFunc(shapes(), func(s shape) bool { return o.on == "servers" || !strings.Contains(s.name, o.rows) })
	switch {
	case !slices.Contains([]string{"", "servers", "simulator"}, o.on):
		return fmt.Errorf(`-on is %q, but must be "servers" or "simulator"`, o.on)
	case o.runs < 0:
		return fmt.Errorf("-runs is %d, but must be positive", o.runs)
	case o.refusal < 0:
		return fmt.Errorf("-refusal is %v, but must be positive", o.refusal)
	case o.each && !o.peers:
		return errors.New("-each needs -peers")
	case o.peers && o.on == "servers":
		return errors.New("-peers runs on the simulator only")
	case len(proxied)+len(simulated) == 0:
		return fmt.Errorf("no row has %q in its name", o.rows)
	}

	var lines []line
	if len(proxied) > 0 {
		var err error
		if lines, err = o.onServers(t.Context(), out, proxied); err != nil {
			return err
		}
	}
	if len(simulated) > 0 {
		lines = append(lines, o.onSimulator(t, out, simulated)...)
	}
	return harm(lines)
}

func (o options) onServers(ctx context.Context, out io.Writer, shapes []realShape) ([]line, error) {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM) // so that no server is left behind
	defer stop()
	length := 40 * time.Second
	if o.short {
		length = 10 * time.Second
	}
	lines, err := runReal(ctx, shapes, o.runsOr(3), length)
	if err != nil {
		return nil, err
	}
	printTargets(out, fmt.Sprintf("Real servers, on the real clock: floods of %v, reads of %v.", length, backendLatency), lines)
	return lines, nil
}

func (o options) onSimulator(t *testing.T, out io.Writer, shapes []shape) []line {
	defer debug.SetGCPercent(debug.SetGCPercent(800)) // memory is ample, and virtual time ignores the collector
	sim := simulation{t: t, runs: o.runsOr(20), firstSeed: o.seed, roundTrip: o.refusal}
	if o.peers {
		const usualRoundTrip = 50 * ms
		sim.runs, sim.roundTrip = o.runsOr(1), cmp.Or(o.refusal, usualRoundTrip)
		// Without jitter a pool's workers move in step, and then AWS's retryer
		// never settles as well as it can on a real network.
		sim.jitter = 0.01
	}
	var lines []line
	for _, s := range shapes {
		lines = append(lines, line{s.name, s.target, sim.play(s, sluice)})
	}
	switch {
	case o.each:
		compare(sim, shapes, lines, peers(true)).printEverySetting(out)
	case o.peers:
		c := compare(sim, shapes, lines, peers(false))
		c.printBestOverall(out)
		c.printBestForEach(out)
	default:
		printTargets(out, "The simulator, in virtual time.", lines)
	}
	return lines
}

func (o options) runsOr(usual int) int {
	switch {
	case o.runs > 0:
		return o.runs
	case o.short:
		return 1
	}
	return usual
}
