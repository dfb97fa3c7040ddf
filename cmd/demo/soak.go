package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/spf13/cobra"

	"github.com/sluice-actors/sluice/actors/flow"
	"github.com/sluice-actors/sluice/messages"
)

func soakCommand(network network) *cobra.Command {
	var (
		flags    simFlags
		duration time.Duration
		from, to int
	)
	cmd := &cobra.Command{
		Use:   "soak",
		Short: "Run Sluice under chaos with ever more callers, and check that nothing is lost or leaked",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := flags.config()
			if err = cmp.Or(err, within("--duration", duration, time.Second, 24*time.Hour),
				within("--from", from, 1, 50_000), within("--to", to, from, 50_000)); err != nil {
				return err
			}
			s := session{network: network}
			defer s.end()
			r := &run{name: "sluice"}
			strategy, err := r.connect(&s, cfg, "", sluiceSetup{registry: prometheus.NewRegistry()})
			if err != nil {
				return err
			}
			sluice, _ := strategy.(*sluiced)
			k := &soak{run: r, sluice: sluice, work: newWorkload(cfg.Seed), excused: map[string]bool{}}
			return k.ramp(cmd.Context(), cmd.OutOrStdout(), duration, from, to)
		},
	}
	flags.register(cmd.Flags(), 300)
	flags.chaos, cmd.Flag("chaos").DefValue = true, "true"
	cmd.Flags().DurationVar(&duration, "duration", 10*time.Minute, "how long to run")
	cmd.Flags().IntVar(&from, "from", 100, "callers at the start")
	cmd.Flags().IntVar(&to, "to", 1000, "callers at the end")
	return cmd
}

// soak keeps callers busy with whole lives of nodes: priced, created, waited for
// and deleted. Each caller is a flow, so the count of goroutines shows leaks.
type soak struct {
	run    *run
	sluice *sluiced
	work   workload
	lives  sync.WaitGroup

	mu                           sync.Mutex
	stopping                     bool
	begun, ended, failed, unsure int
	excused                      map[string]bool // instances whose callers were told that they remain
}

func (k *soak) ramp(ctx context.Context, out io.Writer, duration time.Duration, from, to int) error {
	const steps = 20
	_, _ = fmt.Fprintln(out, "  time  callers    lives  failed  unknown  API calls refused  heap MB  goroutines")
	started, callers := time.Now(), 0
	for i := 0; i < steps && ctx.Err() == nil; i++ {
		for ; callers < from+(to-from)*i/(steps-1); callers++ {
			k.live()
		}
		sleep(ctx, duration/steps)
		k.print(out, started, callers)
	}
	k.mu.Lock()
	k.stopping = true
	k.mu.Unlock()

	const patience = 5 * time.Minute // for the look-ups of a create in doubt
	waiting, stop := context.WithTimeout(ctx, patience)
	defer stop()
	go func() { k.lives.Wait(); stop() }()
	if <-waiting.Done(); ctx.Err() != nil {
		return errInterrupted
	}
	k.print(out, started, 0)
	return k.verdict(out)
}

// live starts one life, and the next when it ends.
func (k *soak) live() {
	k.mu.Lock()
	if k.stopping {
		k.mu.Unlock()
		return
	}
	n := k.work.node(k.begun)
	if k.begun++; k.begun%10 == 0 {
		n.Name = "" // nothing but care keeps this one from being made twice
	}
	k.lives.Add(1)
	k.mu.Unlock()

	ctx, s := context.Background(), k.sluice
	created := flow.Then(ctx, s.price(ctx, n), func(ctx context.Context, _ string) step { return s.create(ctx, n) })
	deleted := flow.Then(ctx, flow.Then(ctx, created, s.waitUntilRunning), func(ctx context.Context, id string) step {
		return asStep(ctx, s.client.DeleteInstance(ctx, id), noID)
	})
	flow.OnDone(deleted, func(_ string, err error) {
		defer k.lives.Done()
		id, createErr := created.Await(ctx)
		k.mu.Lock()
		k.ended++
		switch {
		case errors.Is(createErr, messages.ErrOutcomeUnknown):
			k.unsure++
		case err != nil:
			k.failed++
			k.excused[id] = true
		}
		k.mu.Unlock()
		k.live()
	})
}

func (k *soak) print(out io.Writer, started time.Time, callers int) {
	runtime.GC()
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	k.mu.Lock()
	defer k.mu.Unlock()
	_, _ = fmt.Fprintf(out, "%4.0f s %8d %8d %7d %8d %10d %7d %8.1f %11d\n", time.Since(started).Seconds(), callers, k.ended, k.failed, k.unsure,
		k.run.endpoint.calls.Load(), k.run.endpoint.throttled.Load(), float64(memory.HeapAlloc)/1e6, runtime.NumGoroutine())
}

// verdict checks that an instance remains only if its caller was told that it might.
func (k *soak) verdict(out io.Writer) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	strays, stats := 0, k.run.sim.Stats()
	for _, instance := range k.run.sim.Instances() {
		if instance.Status != "deleting" && !k.excused[instance.ID] {
			strays++
		}
	}
	_, _ = fmt.Fprintf(out, "%d of %d lives answered, %d faults met, %d duplicates, %d instances left by %d creates of unknown outcome\n",
		k.ended, k.begun, stats.Faults, stats.Duplicates, strays, k.unsure)
	if k.ended != k.begun || stats.Duplicates > 0 || strays > k.unsure {
		return errLost
	}
	return nil
}
