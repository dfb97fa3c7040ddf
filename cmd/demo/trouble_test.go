package main

import (
	"cmp"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/internal/long"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

func TestABrokenObjectFailsOnlyItsOwnRequestAndIsNoLoss(t *testing.T) {
	for scenario := range scenarios {
		if scenario == "create" && !long.Enabled {
			continue // its look-ups take minutes, each with hundreds of samples
		}
		for _, r := range virtualOutcomesOf(t, "--requests 10 --broken 1 --limit 0 --scenario "+scenario) {
			if r.Failed != 1 || r.Broken != 1 {
				t.Errorf("%s: got %+v", scenario, r)
			}
		}
	}
}

func TestBrokenRequestsAreAsManyAsAskedFor(t *testing.T) {
	for _, tc := range [][2]int{{0, 7}, {1, 1}, {1, 100}, {3, 7}, {7, 7}} {
		got := 0
		for i := range tc[1] {
			if isBroken(i, tc[0], tc[1]) {
				got++
			}
		}
		if got != tc[0] {
			t.Errorf("%d of %d: got %d", tc[0], tc[1], got)
		}
	}
}

func TestAnOutageFailsRequestsAndIsNoLoss(t *testing.T) {
	if r := virtualOutcomesOf(t, "--scenario pricing --requests 1 --strategy sluice --outage 1h"+quick)[0]; r.Failed != 1 || r.Throttled != 0 {
		t.Errorf("got %+v", r)
	}
	if r := virtualOutcomesOf(t, "--scenario pricing --requests 1 --strategy direct --outage 1h=1h"+quick)[0]; r.Failed != 0 {
		t.Errorf("before it begins: got %+v", r)
	}
}

func TestOnlyTroubleThatWasAskedForExcusesAFailure(t *testing.T) {
	calm, chaotic := &ibmsim.Config{}, &ibmsim.Config{Chaos: ibmsim.Chaos{Rate: 0.05}}
	for name, tc := range map[string]struct {
		cfg  *ibmsim.Config
		err  error
		lost bool
	}{
		"an outage's 503":              {calm, &ibmexec.Error{StatusCode: 503, Code: "simulated_fault"}, false},
		"the same, through an SDK":     {calm, &answerError{error: io.EOF, status: 503, code: "simulated_fault"}, false},
		"a limit's 503":                {calm, &ibmexec.Error{StatusCode: 503}, true},
		"another object's 500":         {calm, &ibmexec.Error{StatusCode: 500, Code: "simulated_fault"}, true},
		"an open circuit":              {chaotic, messages.ErrCircuitOpen, true},
		"an unknown outcome in chaos":  {chaotic, messages.ErrOutcomeUnknown, false},
		"an unknown outcome otherwise": {calm, messages.ErrOutcomeUnknown, true},
	} {
		r := &run{cfg: tc.cfg}
		if r.finish(tc.err, false); errors.Is(r.verdict(), errLost) != tc.lost {
			t.Errorf("%s: got %v", name, r.verdict())
		}
	}
}

func TestEachKindOfLimitRefusesAndIsNamed(t *testing.T) {
	for flags, truth := range map[string]string{
		"--limit 50 --burst 1 --refuse-with 503":    "rate 50/s, burst 1",
		"--limit 50 --burst 1 --announce ietf":      "announced 50/s, burst 1",
		"--limit 0 --concurrent 1 --spread 0.5":     "concurrency 1 at once",
		"--limit 0 --noise 0.5":                     "noise 50%",
		"--limit 0 --route-limit get_pricing=0.001": "rate 0.001/s on get_pricing",
	} {
		t.Run(flags, func(t *testing.T) {
			var f simFlags
			set := pflag.NewFlagSet("", pflag.ContinueOnError)
			f.register(set, 0)
			parseErr := set.Parse(strings.Fields(flags))
			if cfg, err := f.config(); cmp.Or(parseErr, err) != nil || describeLimits(&cfg.Config, 0) != truth {
				t.Errorf("got %v, %v, and %q", parseErr, err, describeLimits(&cfg.Config, 0))
			}
			if r := virtualOutcomesOf(t, "--scenario pricing --requests 10 --strategy direct --hint none "+flags)[0]; r.Throttled == 0 {
				t.Errorf("got %+v", r)
			}
		})
	}
}

func TestTheTableSaysWhatSluiceBelievesAndHowTheStrategiesDiffer(t *testing.T) {
	_, stdout, _ := virtually(t, "--scenario pricing --requests 20 --limit 20 --burst 2 --hint none"+quick)
	for _, want := range []string{"believed limit: ", "true limit:     rate 20/s, burst 2", "five attempts", "merges member writes"} {
		if !strings.Contains(stdout, want) {
			t.Errorf("%q is not in\n%s", want, stdout)
		}
	}
	got := describeBeliefs(beliefsOf([]supervisor.Snapshot{
		{}, {LimitKind: supervisor.LimitRate, Rate: 74, LimitRate: 30, LimitBurst: 5}, {LimitKind: supervisor.LimitConcurrency, LimitConcurrency: 8},
	}))
	if got != "rate 30.0/s, burst 5; concurrency 8 at once" {
		t.Errorf("got %q", got)
	}
}
