package supervisor

import (
	"testing"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/messages"
)

func TestWhatFollowsAFailure(t *testing.T) {
	const throttled, transient, busy = messages.KindThrottled, messages.KindTransient, messages.KindBusy
	retryIn := func(d time.Duration) attempt.Verdict { return attempt.Verdict{Action: attempt.Retry, Delay: d} }
	giveUp := attempt.Verdict{Action: attempt.GiveUp}
	for name, tc := range map[string]struct {
		strategy      Strategy
		kind          messages.Kind
		times         int // that the request has failed in this way
		after, locked time.Duration
		luck          float64
		noBudget      bool
		want          attempt.Verdict
	}{
		"a throttle backs off":                  {kind: throttled, times: 1, want: retryIn(100 * ms)},
		"and doubles":                           {kind: throttled, times: 4, want: retryIn(800 * ms)},
		"with jitter":                           {kind: throttled, times: 4, luck: 0.5, want: retryIn(900 * ms)},
		"up to MaxDelay":                        {kind: throttled, times: 1000, luck: 1, want: retryIn(30 * time.Second)},
		"where it stays spread out":             {kind: throttled, times: 1000, want: retryIn(24 * time.Second)},
		"from BaseDelay":                        {strategy: Strategy{BaseDelay: time.Second}, kind: throttled, times: 2, want: retryIn(2 * time.Second)},
		"a named wait is the quota's to keep":   {kind: throttled, times: 2, after: time.Second, want: retryIn(0)},
		"it doubles from the third throttle":    {kind: throttled, times: 4, after: time.Second, want: retryIn(4 * time.Second)},
		"within MaxDelay":                       {kind: throttled, times: 3, after: 1 << 62, want: retryIn(24 * time.Second)},
		"a throttle that is hopeless":           {kind: throttled, times: 1, noBudget: true, want: giveUp},
		"a fault backs off":                     {kind: transient, times: 4, want: retryIn(800 * ms)},
		"until its attempts are used":           {kind: transient, times: 5, want: giveUp},
		"of which there can be more":            {strategy: Strategy{MaxAttempts: 6}, kind: transient, times: 5, want: retryIn(1600 * ms)},
		"or the budget is":                      {kind: transient, times: 1, noBudget: true, want: giveUp},
		"a lock is polled, whatever the budget": {kind: busy, times: 50, luck: 1, noBudget: true, want: retryIn(4 * time.Second)},
		"until BusyTimeout":                     {kind: busy, times: 50, locked: 10 * time.Minute, want: giveUp},
		"a bad item splits its batch":           {kind: messages.KindBadItem, want: attempt.Verdict{Action: attempt.Split}},
		"anything else is final":                {kind: messages.KindPermanent, want: giveUp},
	} {
		now := time.Unix(1e9, 0)
		incident := &attempt.Incident{
			Failure: messages.Failure{Kind: tc.kind, After: tc.after}, BusySince: now.Add(-tc.locked),
			SpendRetry: func() bool { return !tc.noBudget },
		}
		if count := map[messages.Kind]*int{
			throttled: &incident.History.Throttles, transient: &incident.History.Faults, busy: &incident.History.Busy,
		}[tc.kind]; count != nil {
			*count = tc.times
		}
		if got := tc.strategy.judge(incident, now, tc.luck); got != tc.want {
			t.Errorf("%s: got %+v, want %+v", name, got, tc.want)
		}
	}
}

// parent records what it is told to do.
type parent struct {
	actor.Supervisor
	told string
}

func (p *parent) ResumeChildren(...*actor.PID)  { p.told += "resume" }
func (p *parent) RestartChildren(...*actor.PID) { p.told += "restart" }
func (p *parent) StopChildren(...*actor.PID)    { p.told += "stop" }

func TestWhatBecomesOfTheActor(t *testing.T) {
	crash := func(ago ...time.Duration) attempt.Incidents {
		var times []time.Time
		for _, d := range ago {
			times = append(times, time.Now().Add(-d))
		}
		return attempt.Incidents{{Crashes: &times}}
	}
	for name, tc := range map[string]struct {
		reason any
		want   string
	}{
		"a failure":                   {attempt.Incidents{{}}, "resume"},
		"a crash":                     {crash(0), "restart"},
		"one too many":                {crash(0, 0), "stop"},
		"but not over a longer time":  {crash(0, 2*time.Minute), "restart"},
		"an actor that is not Sluice": {"a panic", "restart"},
	} {
		var p parent
		if (Strategy{MaxRestarts: 2}).HandleFailure(nil, &p, nil, nil, tc.reason, nil); p.told != tc.want {
			t.Errorf("%s: got %q, want %q", name, p.told, tc.want)
		}
	}
}
