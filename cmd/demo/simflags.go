package main

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

var (
	algorithms = map[string]ibmsim.Algorithm{"token-bucket": ibmsim.TokenBucket, "fixed-window": ibmsim.FixedWindow, "sliding-window": ibmsim.SlidingWindow}
	hints      = map[string]ibmsim.Hint{"seconds": ibmsim.HintSeconds, "date": ibmsim.HintDate, "reset": ibmsim.HintReset, "none": ibmsim.HintNone}
)

// simFlags are the flags that describe a simulator.
type simFlags struct {
	cfg             ibmsim.Config
	algorithm, hint string
	changes         []string
	chaos           bool
}

func (f *simFlags) register(flags *pflag.FlagSet, limit float64) {
	flags.Float64Var(&f.cfg.Limit.Rate, "limit", limit, "the API's hidden limit, in calls a second; 0 for none")
	flags.IntVar(&f.cfg.Limit.Burst, "burst", 0, "the size of its token bucket (default: a second's worth)")
	flags.StringVar(&f.algorithm, "algorithm", "token-bucket", "how it counts: "+choices(algorithms))
	flags.DurationVar(&f.cfg.Limit.Window, "window", time.Second, "the length of a fixed or sliding window")
	flags.StringVar(&f.hint, "hint", "seconds", "how a 429 says when to come back: "+choices(hints))
	flags.BoolVar(&f.cfg.Limit.CountRefused, "count-refused", false, "let refused calls use up quota too")
	flags.StringSliceVar(&f.changes, "change", nil, "change the limit mid-run, as `AFTER=LIMIT`, such as 5s=10,12s=40")
	flags.Float64Var(&f.cfg.Limit.Rival, "rival", 0, "calls a second that another client takes from the limit")
	flags.DurationVar(&f.cfg.Latency, "latency", 100*time.Millisecond, "how long a call takes")
	flags.DurationVar(&f.cfg.BootTime, "boot", 2*time.Second, "how long an instance takes to start")
	flags.DurationVar(&f.cfg.LockTime, "lock", 150*time.Millisecond, "how long a write locks its load balancer")
	flags.Uint64Var(&f.cfg.Seed, "seed", 1, "the seed of the workload, the rival and the chaos")
	flags.BoolVar(&f.chaos, "chaos", false, "add latency spikes, resets, cut-off bodies, 5xx, expired tokens and an outage")
}

// config checks the flags, and returns what they describe.
func (f *simFlags) config() (ibmsim.Config, error) {
	cfg := f.cfg
	var algorithmErr, hintErr error
	cfg.Limit.Algorithm, algorithmErr = choose("--algorithm", f.algorithm, algorithms)
	cfg.Limit.Hint, hintErr = choose("--hint", f.hint, hints)
	const day = 24 * time.Hour
	if err := cmp.Or(algorithmErr, hintErr,
		within("--limit", cfg.Limit.Rate, 0, 1e9), within("--burst", cfg.Limit.Burst, 0, 1e9), within("--rival", cfg.Limit.Rival, 0, 1e5),
		within("--window", cfg.Limit.Window, time.Millisecond, day), within("--latency", cfg.Latency, 0, day),
		within("--boot", cfg.BootTime, 0, day), within("--lock", cfg.LockTime, 0, day),
	); err != nil {
		return cfg, err
	}
	for _, text := range f.changes {
		afterText, rateText, _ := strings.Cut(text, "=")
		after, afterErr := time.ParseDuration(afterText)
		rate, rateErr := strconv.ParseFloat(rateText, 64)
		if cmp.Or(afterErr, rateErr, within("", rate, math.SmallestNonzeroFloat64, 1e9)) != nil || after < 0 || cfg.Limit.Rate == 0 {
			return cfg, fmt.Errorf("--change %q must be a time and a positive limit, such as 5s=10, and needs a --limit", text)
		}
		cfg.Limit.Changes = append(cfg.Limit.Changes, ibmsim.Change{After: after, Rate: rate})
	}
	slices.SortFunc(cfg.Limit.Changes, func(a, b ibmsim.Change) int { return cmp.Compare(a.After, b.After) })
	if f.chaos {
		cfg.Chaos = ibmsim.Chaos{Rate: 0.05, Period: 20 * time.Second}
	}
	return cfg, nil
}

func choices[T any](options map[string]T) string {
	return strings.Join(slices.Sorted(maps.Keys(options)), ", ")
}

func choose[T any](flag, name string, options map[string]T) (T, error) {
	option, ok := options[name]
	if !ok {
		return option, fmt.Errorf("%s %q is not one of: %s", flag, name, choices(options))
	}
	return option, nil
}

func within[N int | float64 | time.Duration](flag string, n, least, most N) error {
	if n >= least && n <= most {
		return nil
	}
	return fmt.Errorf("%s is %v, but must be from %v to %v", flag, n, least, most)
}
