package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"slices"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/spf13/cobra"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/supervisor/redisquota"
)

const defaultLimit = 30

var strategies = map[string][]string{
	"all": {"direct", "windowed", "sluice"}, "direct": {"direct"}, "windowed": {"windowed"}, "sluice": {"sluice"},
}

type floodFlags struct {
	simFlags
	scenario, strategy      string
	requests                int
	json, verbose           bool
	url, redis, metricsAddr string
	report, chart           string
}

func floodCommand() *cobra.Command {
	var f floodFlags
	cmd := &cobra.Command{
		Use:   "flood",
		Short: "Flood a simulated IBM Cloud with and without Sluice (the default)",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return f.run(cmd.Context(), cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&f.scenario, "scenario", "scale-up", "what each request does: "+choices(scenarios))
	flags.StringVar(&f.strategy, "strategy", "all", "how it is sent: "+choices(strategies))
	flags.IntVar(&f.requests, "requests", 150, "how many there are")
	f.register(flags, defaultLimit)
	flags.StringVar(&f.url, "url", "", "use the simulator at this loopback `URL`, which has its own flags")
	flags.StringVar(&f.redis, "redis", "", "share Sluice's quota through the Redis at `ADDR`")
	flags.BoolVar(&f.json, "json", false, "print only JSON")
	flags.BoolVar(&f.verbose, "verbose", false, "write Sluice's log to stderr")
	flags.StringVar(&f.report, "report", "", "write a page with charts to `FILE.html`")
	flags.StringVar(&f.chart, "chart", "", "write the chart of finished requests to `FILE.svg`")
	flags.StringVar(&f.metricsAddr, "metrics-addr", "", "serve /metrics at `ADDR`; without a host, on loopback")
	return cmd
}

// session holds what a command has to release at its end.
type session struct{ cleanups []func() }

func (s *session) atEnd(cleanup func()) { s.cleanups = append(s.cleanups, cleanup) }

func (s *session) end() {
	for _, cleanup := range slices.Backward(s.cleanups) {
		cleanup()
	}
}

func (f *floodFlags) run(ctx context.Context, stdout, stderr io.Writer) error {
	var s session
	defer s.end()
	runs, err := f.prepare(&s, stdout, stderr)
	if err != nil {
		return err
	}

	done := make(chan struct{})
	go func() {
		defer close(done)
		var floods sync.WaitGroup
		for _, r := range runs {
			floods.Go(func() { r.flood(ctx) })
			if f.url != "" { // they share its limit
				floods.Wait()
			}
		}
		floods.Wait()
	}()
	if !f.json {
		showProgress(stdout, f.title(runs[0].cfg), runs, done, !f.verbose)
	}
	<-done

	if err := f.publish(stdout, runs); err != nil {
		return err
	}
	if ctx.Err() != nil {
		return errInterrupted
	}
	for _, r := range runs {
		if o := r.outcome(); r.name == "sluice" && o.Failed > 0 {
			return fmt.Errorf("%w: %d failed, the first with: %w", errLost, o.Failed, r.firstErr)
		} else if r.name == "sluice" && o.Duplicates != nil && *o.Duplicates > 0 {
			return fmt.Errorf("%w: %d were done twice", errLost, *o.Duplicates)
		}
	}
	return nil
}

// prepare checks every flag and sets up the runs, before any request is made.
func (f *floodFlags) prepare(s *session, stdout, stderr io.Writer) ([]*run, error) {
	cfg, simErr := f.config()
	scenario, scenarioErr := choose("--scenario", f.scenario, scenarios)
	names, strategyErr := choose("--strategy", f.strategy, strategies)
	err := cmp.Or(simErr, scenarioErr, strategyErr, within("--requests", f.requests, 1, 50_000))
	if err == nil && f.url != "" {
		err = checkLoopbackURL(f.url)
	}
	if err = cmp.Or(err, checkWritable("--report", f.report), checkWritable("--chart", f.chart)); err != nil {
		return nil, err
	}
	setup, err := f.setUpSluice(s, stdout, stderr)
	if err != nil {
		return nil, err
	}

	var runs []*run
	for _, name := range names {
		r := &run{name: name, scenario: scenario, requests: f.requests, seed: cfg.Seed}
		if err := r.connect(s, cfg, f.url, setup); err != nil {
			return nil, err
		}
		runs = append(runs, r)
	}
	return runs, nil
}

// connect gives r its strategy, and a simulator of its own unless url is set.
func (r *run) connect(s *session, cfg ibmsim.Config, url string, setup sluiceSetup) (err error) {
	if url == "" {
		if r.sim, err = startSim(cfg, "127.0.0.1:0"); err != nil {
			return err
		}
		s.atEnd(r.sim.stop)
		url, r.cfg = r.sim.url, &cfg
	}
	if r.endpoint, err = connect(url); err != nil {
		return err
	}
	s.atEnd(r.endpoint.transport.CloseIdleConnections)
	if r.name == "sluice" {
		r.strategy, err = newSluiced(r.endpoint, setup)
	} else {
		r.strategy, err = newBaseline(r.endpoint, r.name == "windowed")
	}
	if err == nil {
		s.atEnd(func() {
			ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
			defer cancel()
			r.strategy.drain(ctx)
		})
	}
	return err
}

func (f *floodFlags) setUpSluice(s *session, stdout, stderr io.Writer) (sluiceSetup, error) {
	setup := sluiceSetup{registry: prometheus.NewRegistry(), chaos: f.chaos}
	if f.verbose {
		setup.logger = slog.New(slog.NewTextHandler(stderr, nil))
	}
	if f.redis != "" {
		if _, _, err := net.SplitHostPort(f.redis); err != nil {
			return setup, fmt.Errorf("--redis must be a host and a port: %w", err)
		}
		logging.Disable() // Sluice logs the loss of Redis once, and go-redis each failed dial
		client := redis.NewClient(&redis.Options{Addr: f.redis, ContextTimeoutEnabled: true, MaxRetries: -1, DialerRetries: 1})
		s.atEnd(func() { _ = client.Close() })
		store, err := redisquota.New(client, redisquota.Config{})
		if err != nil {
			return setup, err
		}
		setup.store = store
	}
	if f.metricsAddr != "" {
		mux := http.NewServeMux()
		mux.Handle("GET /metrics", promhttp.HandlerFor(setup.registry, promhttp.HandlerOpts{}))
		url, stop, err := serve(f.metricsAddr, mux)
		if err != nil {
			return setup, fmt.Errorf("--metrics-addr: %w", err)
		}
		s.atEnd(stop)
		if !f.json {
			_, _ = fmt.Fprintf(stdout, "metrics at %s/metrics\n", url)
		}
	}
	return setup, nil
}

// checkWritable finds a bad path before the flood, and leaves no file behind.
func checkWritable(flag, path string) error {
	if path == "" {
		return nil
	}
	_, statErr := os.Stat(path)
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o644)
	if err == nil {
		err = file.Close()
	}
	if err == nil && errors.Is(statErr, os.ErrNotExist) {
		err = os.Remove(path)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", flag, err)
	}
	return nil
}

func (f *floodFlags) title(cfg *ibmsim.Config) string {
	title := fmt.Sprintf("%s: %d requests, ", f.scenario, f.requests)
	switch {
	case cfg == nil:
		return title + "against " + f.url
	case cfg.Limit.Rate == 0:
		title += "no limit"
	default:
		title += fmt.Sprintf("a hidden limit of %g calls/s", cfg.Limit.Rate)
	}
	if title += fmt.Sprintf(", %v a call", cfg.Latency); f.chaos {
		title += ", chaos"
	}
	return title
}

func (f *floodFlags) publish(stdout io.Writer, runs []*run) (err error) {
	outcomes := make([]outcome, len(runs))
	for i, r := range runs {
		outcomes[i] = r.outcome()
	}
	if f.json {
		err = json.NewEncoder(stdout).Encode(map[string][]outcome{"runs": outcomes})
	} else {
		err = writeTable(stdout, outcomes)
	}
	if f.report != "" {
		err = cmp.Or(err, writeReport(f.report, f.title(runs[0].cfg), runs, outcomes))
	}
	if f.chart != "" {
		err = cmp.Or(err, writeChart(f.chart, runs))
	}
	return err
}
