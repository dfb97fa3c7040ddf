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
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/spf13/cobra"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/supervisor/redisquota"
)

const (
	defaultLimit = 30
	// providerScenario is a replay, which has phases where the others have one flood.
	providerScenario = "provider"
	// providerNodes keeps the bare provider's replay to about a minute.
	providerNodes = 50
	// providerDeleteTime has each deletion asked after a few times, as a real one is.
	providerDeleteTime = 2 * time.Second
)

var (
	strategies = map[string][]string{
		"all": {"direct", "windowed", "sluice"}, "direct": {"direct"}, "windowed": {"windowed"}, "sluice": {"sluice"},
	}
	providerStrategies = map[string][]string{"all": {"direct", "sluice"}, "direct": {"direct"}, "sluice": {"sluice"}}
	scenarioChoices    = choices(scenarios) + ", " + providerScenario
)

type floodFlags struct {
	simFlags
	scenario, strategy      string
	requests, broken        int
	json, verbose           bool
	url, redis, metricsAddr string
	report, chart           string
}

func floodCommand(network network) *cobra.Command {
	var f floodFlags
	cmd := &cobra.Command{
		Use:   "flood",
		Short: "Flood a simulated IBM Cloud with and without Sluice (the default)",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if f.scenario == providerScenario && !cmd.Flags().Changed("requests") {
				f.requests = providerNodes
			}
			if f.scenario == providerScenario && !cmd.Flags().Changed("delete") {
				f.cfg.DeleteTime = providerDeleteTime
			}
			s := session{network: network}
			defer s.end()
			return f.run(cmd.Context(), &s, cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&f.scenario, "scenario", "scale-up", "what each request does: "+scenarioChoices)
	flags.StringVar(&f.strategy, "strategy", "all", "how it is sent: "+choices(strategies))
	flags.IntVar(&f.requests, "requests", 150, fmt.Sprintf("how many there are; for provider, its nodes, by default %d", providerNodes))
	flags.IntVar(&f.broken, "broken", 0, "how many of them name an object that always answers 500")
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

func (f *floodFlags) run(ctx context.Context, s *session, stdout, stderr io.Writer) error {
	runs, err := f.prepare(s, stdout, stderr)
	if err != nil {
		return err
	}

	done := make(chan struct{})
	go func() {
		defer close(done)
		var floods sync.WaitGroup
		for _, r := range runs {
			floods.Go(func() { r.watch(ctx) })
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
	if last := runs[len(runs)-1]; last.name == "sluice" {
		return last.verdict()
	}
	return nil
}

// prepare checks every flag and sets up the runs, before any request is made.
func (f *floodFlags) prepare(s *session, stdout, stderr io.Writer) ([]*run, error) {
	cfg, simErr := f.config()
	names, namesErr := f.strategies()
	err := cmp.Or(simErr, namesErr, within("--requests", f.requests, 1, 50_000), within("--broken", f.broken, 0, f.requests))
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
		r := &run{name: name, requests: f.requests, broken: f.broken}
		if f.scenario == providerScenario {
			_, err = newReplay(s, r, cfg, shortWaits, setup)
		} else {
			err = scenarios[f.scenario].prepare(s, r, cfg, f.url, setup)
		}
		if err != nil {
			return nil, err
		}
		runs = append(runs, r)
	}
	return runs, nil
}

// strategies checks that the scenario exists, and returns the runs to make of it.
func (f *floodFlags) strategies() ([]string, error) {
	if f.scenario == providerScenario {
		if f.url != "" {
			return nil, errors.New("--url cannot serve --scenario provider, which sets up a simulator of its own")
		}
		return choose("--strategy", f.strategy, providerStrategies)
	}
	if _, ok := scenarios[f.scenario]; !ok {
		return nil, fmt.Errorf("--scenario %q is not one of: %s", f.scenario, scenarioChoices)
	}
	return choose("--strategy", f.strategy, strategies)
}

func (f *floodFlags) setUpSluice(s *session, stdout, stderr io.Writer) (sluiceSetup, error) {
	setup := sluiceSetup{registry: prometheus.NewRegistry()}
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
	parts := []string{fmt.Sprintf("%s: %d requests", f.scenario, f.requests)}
	if f.scenario == providerScenario {
		parts[0] = fmt.Sprintf("%s: %d nodes through %d phases", f.scenario, f.requests, len(phases))
	}
	add := func(when bool, part string) {
		if when {
			parts = append(parts, part)
		}
	}
	add(f.broken > 0, fmt.Sprint(f.broken, " broken"))
	add(cfg == nil, "against "+f.url)
	if cfg != nil {
		limit := cfg.Limit
		add(limit.Rate > 0 && limit.Announce == ibmsim.AnnounceNone, fmt.Sprintf("a hidden limit of %g calls/s", limit.Rate))
		add(limit.Announce != ibmsim.AnnounceNone, fmt.Sprintf("an announced limit of %g calls/s", limit.Rate))
		add(limit.Concurrent > 0, fmt.Sprintf("at most %d calls at once", limit.Concurrent))
		add(limit.Noise > 0, fmt.Sprintf("%.3g%% refused at random", 100*limit.Noise))
		add(len(f.routeLimits) > 0, strings.Join(f.routeLimits, ", "))
		add(describeLimits(cfg, 0) == "none", "no limit")
		add(limit.Status != http.StatusTooManyRequests, fmt.Sprint("refusing with ", limit.Status))
		add(true, fmt.Sprintf("%v a call", cfg.Latency))
		add(f.outage != "", "outage "+f.outage)
		add(f.chaos, "chaos")
	}
	return strings.Join(parts, ", ")
}

func (f *floodFlags) publish(stdout io.Writer, runs []*run) (err error) {
	outcomes := make([]outcome, len(runs))
	for i, r := range runs {
		outcomes[i] = r.outcome()
	}
	if f.json {
		err = json.NewEncoder(stdout).Encode(map[string][]outcome{"runs": outcomes})
	} else {
		err = writeTable(stdout, tableOf(outcomes), limitLines(runs), caption(runs))
	}
	if f.report != "" {
		err = cmp.Or(err, writeReport(f.report, f.title(runs[0].cfg), runs, outcomes))
	}
	if f.chart != "" {
		err = cmp.Or(err, writeChart(f.chart, runs))
	}
	return err
}
