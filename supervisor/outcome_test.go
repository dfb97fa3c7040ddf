package supervisor

import (
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
)

func TestAnAlwaysRefusedRequestTeachesNothing(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		refused := r.of("a")
		for range 3 {
			refused.call(throttled(0))
		}
		want(r, "refusals heard", r.pacer.refusals(), 1)
		want(r, "times forgotten, with nobody else to go by", r.pacer.forgot, 0)
		r.of("a").call(succeeded)
		refused.call(throttled(0))
		want(r, "refusals heard", r.pacer.refusals(), 1)
		want(r, "times forgotten", r.pacer.forgot, 1)
	})
}

func TestARetryThatIsRefusedTeachesUntilItIsSuspect(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		r.warm("a")
		first, second := r.of("a"), r.of("a")
		for _, heard := range []int{2, 4, 4} {
			first.call(throttled(0))
			second.call(throttled(0))
			r.of("a").call(succeeded)
			want(r, "refusals heard", r.pacer.refusals(), heard)
		}
		want(r, "times forgotten", r.pacer.forgot, 1)

		first.call(throttled(time.Second))
		both := many(2, func() *request { return r.of("b") })
		want(r, "calls on another route during the wait that it was told", granted(both), 2)
		r.of("a").ask().wantWait(time.Second)
	})
}

func TestARequestIsHopelessAfterFiveThrottlesThatSpanTheTimeout(t *testing.T) {
	for gap, throttles := range map[time.Duration]int{time.Hour / 6: 5, 30 * time.Second: 11} {
		withGate(t, QuotaConfig{}, func(r *rig) {
			q, n := r.batch("a"), 1
			for ; q.call(throttled(0)) && n < 100; n++ {
				r.batch("a").call(succeeded)
				r.pass(gap)
			}
			want(r, "throttles", n, throttles)
		})
	}
}

func TestARefusalProvesLittleWhereMostAreRefused(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		for range 20 {
			r.of("a").call(throttled(0))
			r.of("a").call(succeeded)
		}
		first, second := r.of("a"), r.of("a")
		for range 5 {
			want(r, "may retry", first.call(throttled(0)) && second.call(throttled(0)), true)
			r.of("a").call(succeeded)
		}
		want(r, "refusals heard", r.pacer.refusals(), 30)
	})
}

func TestATransportsLaterRetriesOfFaultsAreEarned(t *testing.T) {
	for budget, retries := range map[int]int{0: 1 + transportFaults + 4, 100: transportFaults + 4, 3: 3} {
		withGate(t, QuotaConfig{RetryBudget: budget, DisableBreaker: true}, func(r *rig) {
			for range 8 {
				r.of("a").call(succeeded)
			}
			q, got := r.of("a"), 0
			for q.call(faulted) && got < 100 {
				got++
			}
			want(r, "retries", got, retries)
		})
	}
}

func TestABare503IsAThrottleOnlyWhileThePacerSaysSo(t *testing.T) {
	for _, overloaded := range []bool{false, true} {
		withGate(t, QuotaConfig{}, func(r *rig) {
			r.pacer.belief.Overloaded = overloaded
			for _, q := range many(5, func() *request { return r.batch("a") }) {
				want(r, "taken for a throttle", r.Finish(&q.Ticket, bare503), overloaded)
			}
			want(r, "refusals heard", r.pacer.refusals(), 5)
			want(r, "the breaker is open", r.breakerState(time.Now()) == BreakerOpen, !overloaded)
		})
	}
}

func TestARouteThatAlwaysAnswers503IsNoLimit(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		for range 4 {
			r.of("broken").call(bare503)
			r.of("healthy").call(succeeded)
		}
		want(r, "refusals heard", r.pacer.refusals(), 2)
		want(r, "times forgotten", r.pacer.forgot, 1)
	})
}

func TestAPartlyThrottledCallIsProgress(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		q, partly := r.batch("a"), throttled(0)
		partly.Partial = 0.1
		for range 20 {
			want(r, "may retry", q.call(partly), true)
			r.pass(time.Minute)
		}
		want(r, "refusals heard", r.pacer.refusals(), 20)
	})
}

func TestABrokenObjectIsRememberedUntilItIsAnswered(t *testing.T) {
	withGate(t, QuotaConfig{DisableBreaker: true}, func(r *rig) {
		q := r.of("a").about(1)
		for range 4 {
			want(r, "its first request may retry", q.call(faulted), true)
		}
		want(r, "so may the next, with no other to go by", r.of("a").about(1).call(faulted), true)
		r.of("a").about(2).call(succeeded)
		want(r, "but then", r.of("a").about(1).call(faulted), false)
		r.of("a").about(1).call(succeeded)
		want(r, "once it has been answered", r.of("a").about(1).call(faulted), true)
	})
}

func TestABatchersSuccessesEarnRetries(t *testing.T) {
	withGate(t, QuotaConfig{RetryBudget: 1}, func(r *rig) {
		for _, mayRetry := range []bool{true, false, true} {
			want(r, "may retry", r.batch("a").call(faulted), mayRetry)
			r.batch("a").call(succeeded)
		}
	})
}

func TestAWaitIsObeyedWhateverElseTheCallAchieved(t *testing.T) {
	for _, outcome := range []permit.Outcome{{Result: permit.Throttled, Partial: 0.5}, faulted} {
		withGate(t, QuotaConfig{}, func(r *rig) {
			outcome.After = time.Second
			r.batch("a").call(outcome)
			r.batch("b").ask().wantWait(time.Second)
		})
	}
}

func TestAWaitThatOneRequestWasToldStaysOnItsRoute(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		refused := r.of("a")
		refused.call(throttled(0))
		r.of("a").call(succeeded)
		other := r.of("a").ask()
		refused.call(throttled(time.Second))
		want(r, "another on its route may begin", r.Begin(&other.Ticket), false)
		want(r, "the host is paused", r.host.pausedUntil.After(time.Now()), false)
	})
}

func TestForgettingLiftsNoWaitThatBatchersShare(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		r.batch("a").call(throttled(time.Second))
		r.host.forget(time.Now())
		r.batch("b").ask().wantWait(time.Second)
	})
}

func TestARouteThatRefusesByObjectTeachesOnlyWithALongRun(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		r.warm("a")
		first, second, third := r.of("a"), r.of("a"), r.of("a")
		third.call(throttled(0))
		for range 3 {
			for _, q := range []*request{first, second} {
				r.of("a").call(succeeded)
				q.call(throttled(0))
			}
		}
		want(r, "times forgotten", r.pacer.forgot, 1)
		r.of("a").call(succeeded)
		want(r, "one of them may retry", first.call(throttled(0)), false)
		r.of("a").call(succeeded)
		r.pacer.heard = nil
		for range shortRun + 1 {
			r.of("a").call(throttled(0))
		}
		want(r, "refusals heard", r.pacer.refusals(), 1)
		third.call(succeeded)
		r.of("a").call(throttled(0))
		want(r, "and once a refused request has got through", r.pacer.refusals(), 2)
	})
}

func TestABare503StaysAThrottleWhileCallsGetThroughAfterThePacerSaidSo(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		takenForThrottle := func() bool { return r.Finish(&r.of("a").ask().Ticket, bare503) }
		r.pacer.belief.Overloaded = true
		takenForThrottle()
		r.pacer.belief.Overloaded = false
		want(r, "with nothing accepted since", takenForThrottle(), false)
		r.of("a").call(succeeded)
		want(r, "among successes", takenForThrottle(), true)
		r.pass(5 * time.Second)
		want(r, "once they have stopped", takenForThrottle(), false)
	})
}

func TestAnyFaultEndsAStall(t *testing.T) {
	for _, fault := range []permit.Outcome{faulted, bare503} {
		withGate(t, QuotaConfig{}, func(r *rig) {
			r.of("a").call(throttled(0))
			r.of("a").call(fault)
			want(r, "stalled since", r.host.stalled(time.Now()), time.Time{})
		})
	}
}

func TestACallThatHungUntilTheAPIWasBackIsNotHeldAgainstItsRequest(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		q := r.of("a")
		q.call(faulted)
		q.ask()
		r.pass(30 * time.Second)
		r.of("a").call(succeeded)
		q.end(faulted)
		want(r, "failures while others were answered", r.members.Find(r.routes[routeKey{"a", true}].member(&q.Ticket)).Alone, 0)
	})
}
