package supervisor

import (
	"testing"
	"time"
)

// tellTwoRoutes has the server tell two routes at once to wait that long.
func (r *rig) tellTwoRoutes(wait time.Duration) {
	for _, q := range []*request{r.of("a").ask(), r.of("b").ask()} {
		r.Finish(&q.Ticket, throttled(wait))
	}
}

func TestAWaitThatTwoRoutesShareHoldsAThirdOnlyIfItCanOutlastIt(t *testing.T) {
	for name, tc := range map[string]struct{ wait, deadline, held time.Duration }{
		"it can":                {time.Minute, time.Hour, time.Minute},
		"its deadline is near":  {time.Minute, time.Minute, 0},
		"no request waits that": {time.Hour, 24 * time.Hour, 0},
	} {
		t.Run(name, func(t *testing.T) {
			withGate(t, QuotaConfig{}, func(r *rig) {
				r.tellTwoRoutes(tc.wait)
				want(r, "refusal", r.of("c").within(tc.deadline).ask().wantWait(tc.held).refusal, nil)
			})
		})
	}
}

func TestARequestThatWasWaitingGetsItsTrialToo(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		a, b := r.of("a").ask(), r.of("b").ask()
		r.pacer.due = time.Now().Add(time.Hour)
		q := r.of("c").within(30 * time.Second).ask()
		r.host.trials++ // none goes between the two refusals
		r.Finish(&a.Ticket, throttled(time.Minute))
		r.Finish(&b.Ticket, throttled(time.Minute))
		r.host.trials--
		q.wantWait(doubtDelay)
	})
}

func TestOverdueCallsGoTogetherOnceATrialOfTheirRouteHasPassed(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		r.tellTwoRoutes(time.Minute)
		queue := many(10, func() *request { return r.of("c").within(5 * time.Second) })
		other := r.of("d").within(5 * time.Second).ask()
		queue[0].end(succeeded)
		want(r, "granted while they can wait", granted(append(queue, other)), 1)
		r.pass(4 * time.Second)
		want(r, "granted on that route", granted(queue), 9)
	})
}

func TestTrialsEndOnARouteThatIsRefusedWithoutAHintUntilACallIsOverdue(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		r.tellTwoRoutes(time.Hour)
		for range trialRefusals {
			r.of("c").call(throttled(0))
		}
		r.of("c").within(time.Minute).ask().wantWait(time.Minute - leastLead).end(throttled(0))
	})
}

func TestARouteThatWasSparedByAWaitCanStillBeIsolated(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		r.of("a").call(throttled(5 * time.Second))
		r.of("b").call(succeeded)
		r.pass(5 * time.Second)
		for range 3 {
			r.of("b").call(throttled(0))
			r.warm("c")
		}
		want(r, "its limit", r.limitOf("b"), "route:b")
	})
}
