package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

var (
	algorithms    = map[string]ibmsim.Algorithm{"token-bucket": ibmsim.TokenBucket, "fixed-window": ibmsim.FixedWindow, "sliding-window": ibmsim.SlidingWindow}
	hints         = map[string]ibmsim.Hint{"seconds": ibmsim.HintSeconds, "date": ibmsim.HintDate, "reset": ibmsim.HintReset, "none": ibmsim.HintNone}
	refusals      = map[string]int{"429": http.StatusTooManyRequests, "503": http.StatusServiceUnavailable, "403": http.StatusForbidden}
	announcements = map[string]ibmsim.Announcement{
		"none": ibmsim.AnnounceNone, "epoch": ibmsim.AnnounceEpoch, "delta": ibmsim.AnnounceDelta,
		"fraction": ibmsim.AnnounceFraction, "ietf": ibmsim.AnnounceIETF,
	}
)

// simFlags are the flags that describe a simulator.
type simFlags struct {
	cfg                                   ibmsim.Config
	algorithm, hint, refuseWith, announce string
	changes, routeLimits                  []string
	outage                                string
	chaos                                 bool
}

func (f *simFlags) register(flags *pflag.FlagSet, limit float64) {
	flags.Float64Var(&f.cfg.Limit.Rate, "limit", limit, "the API's hidden limit, in calls a second; 0 for none")
	flags.IntVar(&f.cfg.Limit.Burst, "burst", 0, "the size of its token bucket (default: a second's worth)")
	flags.StringVar(&f.algorithm, "algorithm", "token-bucket", "how it counts: "+choices(algorithms))
	flags.DurationVar(&f.cfg.Limit.Window, "window", time.Second, "the length of a fixed or sliding window")
	flags.StringVar(&f.announce, "announce", "none", "how each response says what is left of it: "+choices(announcements))
	flags.BoolVar(&f.cfg.Limit.CountRefused, "count-refused", false, "let refused calls use up quota too")
	flags.StringSliceVar(&f.changes, "change", nil, "change the limit mid-run, as `AFTER=LIMIT`, such as 5s=10,12s=40")
	flags.Float64Var(&f.cfg.Limit.Rival, "rival", 0, "calls a second that another client takes from the limit")
	flags.StringSliceVar(&f.routeLimits, "route-limit", nil, "limit some calls as well, as `OPERATION=LIMIT`, such as create_instance=2; + joins operations")
	flags.IntVar(&f.cfg.Limit.Concurrent, "concurrent", 0, "the API's hidden cap on calls in progress; 0 for none")
	flags.Float64Var(&f.cfg.Limit.Noise, "noise", 0, "the fraction of calls that are refused at any rate, such as 0.02")
	flags.StringVar(&f.refuseWith, "refuse-with", "429", "the `STATUS` of a refusal: "+choices(refusals))
	flags.StringVar(&f.hint, "hint", "seconds", "how a refusal says when to come back: "+choices(hints))
	flags.DurationVar(&f.cfg.Latency, "latency", 100*time.Millisecond, "how long a call takes")
	flags.Float64Var(&f.cfg.Spread, "spread", 0, "how much that varies, as a log-normal sigma, such as 0.5")
	flags.DurationVar(&f.cfg.RefusalLatency, "refusal-latency", 0, "how long a refusal takes")
	flags.DurationVar(&f.cfg.BootTime, "boot", 2*time.Second, "how long an instance takes to start")
	flags.DurationVar(&f.cfg.DeleteTime, "delete", 0, "how long an instance takes to go (default: no time; for provider, 2s)")
	flags.DurationVar(&f.cfg.LockTime, "lock", 150*time.Millisecond, "how long a write locks its load balancer")
	flags.Uint64Var(&f.cfg.Seed, "seed", 1, "the seed of the workload, and of all that is random in the simulator")
	flags.StringVar(&f.outage, "outage", "", "answer every call with a 503 for `[AFTER=]LENGTH`, such as 3s or 2s=12s")
	flags.BoolVar(&f.chaos, "chaos", false, "add latency spikes, resets, cut-off bodies, 5xx, expired tokens and an outage")
}

// cloud is what the flags describe.
type cloud struct {
	ibmsim.Config
	outage outage
}

// fastest bounds each rate, in calls a second.
const fastest = 1e9

// config checks the flags, and returns what they describe.
func (f *simFlags) config() (cloud, error) {
	cfg := cloud{Config: f.cfg}
	limit := &cfg.Limit
	var algorithmErr, hintErr, statusErr, announceErr, changesErr, routesErr, outageErr error
	limit.Algorithm, algorithmErr = choose("--algorithm", f.algorithm, algorithms)
	limit.Hint, hintErr = choose("--hint", f.hint, hints)
	limit.Status, statusErr = choose("--refuse-with", f.refuseWith, refusals)
	if limit.Announce, announceErr = choose("--announce", f.announce, announcements); limit.Announce != ibmsim.AnnounceNone && limit.Rate == 0 {
		announceErr = errors.New("--announce needs a --limit")
	}
	limit.Changes, changesErr = parseChanges(f.changes, *limit)
	cfg.RouteLimits, routesErr = parseRouteLimits(f.routeLimits, *limit)
	cfg.outage, outageErr = parseOutage(f.outage)
	if f.chaos {
		cfg.Chaos = ibmsim.Chaos{Rate: 0.05, Period: 20 * time.Second}
	}
	const day = 24 * time.Hour
	return cfg, cmp.Or(algorithmErr, hintErr, statusErr, announceErr,
		within("--limit", limit.Rate, 0, fastest), within("--burst", limit.Burst, 0, 1e9), within("--rival", limit.Rival, 0, 1e5),
		within("--concurrent", limit.Concurrent, 0, 1e9), within("--noise", limit.Noise, 0, 0.99), within("--spread", cfg.Spread, 0, 3),
		within("--window", limit.Window, time.Millisecond, day), within("--latency", cfg.Latency, 0, day),
		within("--refusal-latency", cfg.RefusalLatency, 0, day), within("--boot", cfg.BootTime, 0, day),
		within("--delete", cfg.DeleteTime, 0, day), within("--lock", cfg.LockTime, 0, day),
		changesErr, routesErr, outageErr,
	)
}

// cutRate splits "KEY=RATE", and reports whether the rate is a positive one.
func cutRate(text string) (key string, rate float64, ok bool) {
	key, rateText, _ := strings.Cut(text, "=")
	rate, err := strconv.ParseFloat(rateText, 64)
	return key, rate, err == nil && rate > 0 && rate <= fastest
}

func parseChanges(texts []string, limit ibmsim.Limit) (changes []ibmsim.Change, _ error) {
	for _, text := range texts {
		afterText, rate, ok := cutRate(text)
		after, err := time.ParseDuration(afterText)
		if !ok || err != nil || after < 0 || limit.Rate == 0 {
			return nil, fmt.Errorf("--change %q must be a time and a positive limit, such as 5s=10, and needs a --limit", text)
		}
		changes = append(changes, ibmsim.Change{After: after, Rate: rate})
	}
	slices.SortFunc(changes, func(a, b ibmsim.Change) int { return cmp.Compare(a.After, b.After) })
	return changes, nil
}

// parseRouteLimits makes limits that refuse and announce as the host's does.
func parseRouteLimits(texts []string, host ibmsim.Limit) (routes []ibmsim.RouteLimit, _ error) {
	for _, text := range texts {
		operations, rate, ok := cutRate(text)
		if !ok {
			return nil, fmt.Errorf("--route-limit %q must be an operation and a positive limit, such as create_instance=2", text)
		}
		route := ibmsim.RouteLimit{Operations: strings.Split(operations, "+")}
		if _, err := ibmsim.New(ibmsim.Config{RouteLimits: []ibmsim.RouteLimit{route}}); err != nil { // only it knows the names
			return nil, fmt.Errorf("--route-limit: %w", err)
		}
		route.Limit = ibmsim.Limit{Rate: rate, Status: host.Status, Hint: host.Hint, Announce: host.Announce}
		routes = append(routes, route)
	}
	return routes, nil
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
