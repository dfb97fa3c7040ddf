package supervisor

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

func TestAPermitFromBeforeAPauseIsTakenBack(t *testing.T) {
	for name, pair := range map[string]func(*rig) (refused, other *request){
		"on another batcher": func(r *rig) (_, _ *request) { return r.batch("a"), r.batch("b") },
		"on the same route":  func(r *rig) (_, _ *request) { return r.of("a"), r.of("a") },
		"on another route":   func(r *rig) (_, _ *request) { return r.of("a"), r.of("b") },
		"under a route's own limit": func(r *rig) (_, _ *request) {
			r.adopt(time.Now(), "a", "scope:x")
			r.adopt(time.Now(), "b", "scope:x")
			return r.of("a"), r.of("b")
		},
	} {
		t.Run(name, func(t *testing.T) {
			withGate(t, QuotaConfig{}, func(r *rig) {
				refused, other := pair(r)
				other.ask()
				refused.call(throttled(time.Second))
				want(r, "it may begin", r.Begin(&other.Ticket), false)
				want(r, "calls in flight", r.slots.len(), 0)
			})
		})
	}
}

func TestAThrottleInOneBatcherPausesAll(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		refused := r.batch("a")
		for range 5 { // however clear it becomes that the trouble is one request's
			refused.call(throttled(time.Second))
			r.batch("b").ask().wantWait(time.Second).end(succeeded)
			r.batch("a").call(succeeded)
		}
	})
}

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
				pass(gap)
			}
			want(r, "throttles", n, throttles)
		})
	}
}

func TestOnlyWastedRetriesOfThrottlesUseUpTheirBudget(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		for range 10 {
			q := r.of("a")
			for range 10 {
				want(r, "may retry", q.call(throttled(0)), true)
			}
			q.call(succeeded)
		}
		q, retries := r.of("a"), 0
		for q.call(throttled(0)) && retries < 100 {
			retries++
		}
		want(r, "retries in vain", retries, 1+transportThrottles+10/4)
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
			r.pacer.overloaded = overloaded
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
			pass(time.Minute)
		}
		want(r, "refusals heard", r.pacer.refusals(), 20)
	})
}

func TestABatchersProbeIsUntriedWorkAndGoesAlone(t *testing.T) {
	withGate(t, QuotaConfig{BreakerFaults: 2}, func(r *rig) {
		failed := r.batch("a")
		failed.call(faulted)
		r.batch("a").call(faulted)
		want(r, "a new request's refusal", errors.Is(r.Admit(failed.Target, time.Time{}), messages.ErrCircuitOpen), true)
		want(r, "another batcher's", r.Admit(permit.Target{Route: "b"}, time.Time{}), nil)
		failed.ask()
		probe, next := r.batch("a").ask(), r.batch("a").ask()
		probe.wantWait(500 * ms)
		want(r, "others granted", granted([]*request{failed, next}), 0)
		probe.end(succeeded)
		next.end(succeeded)
		failed.end(succeeded)
		want(r, "circuits that are not closed", r.tripped.Load(), 0)
	})
}

func TestAnOutageHoldsAFirstTryOnlySoLong(t *testing.T) {
	for name, tc := range map[string]struct {
		backlog        bool
		deadline, wait time.Duration
	}{
		"a new request":                  {wait: blipWait},
		"one with a deadline":            {deadline: 8 * time.Second, wait: 4 * time.Second},
		"one that was waiting before it": {backlog: true, wait: backlogWait},
	} {
		t.Run(name, func(t *testing.T) {
			withGate(t, QuotaConfig{}, func(r *rig) {
				r.of("a").call(succeeded)
				since := time.Now()
				pass(time.Second)
				for range 5 {
					r.of("a").call(faulted)
				}
				want(r, "breaker", r.breakerState(time.Now()), BreakerOpen)
				want(r, "another route goes on", r.of("b").ask().granted, true)
				began := time.Now()
				queue := many(100, func() *request {
					q := r.of("a")
					if tc.backlog {
						q.Since = since
					}
					if tc.deadline > 0 {
						q.within(tc.deadline)
					}
					return q
				})
				for ; granted(queue) < 2 && time.Since(began) < time.Hour; pass(100 * ms) {
					for _, probe := range queue {
						if probe.granted {
							probe.end(faulted)
						}
					}
				}
				want(r, "time until they all go", time.Since(began), tc.wait)
			})
		})
	}
}

func TestARetryIsShedInTimeForItsCallerToGetItsResponse(t *testing.T) {
	for name, outcome := range map[string]permit.Outcome{"after a fault": faulted, "after a throttle": throttled(0)} {
		t.Run(name, func(t *testing.T) {
			withGate(t, QuotaConfig{}, func(r *rig) {
				q := r.of("a").within(5 * time.Second)
				q.call(outcome)
				r.pacer.due = time.Now().Add(time.Hour)
				_, shed := errors.AsType[*messages.RetryError](q.ask().wantWait(4 * time.Second).refusal)
				want(r, "shed", shed, true)
			})
		})
	}
}

func TestAnOutageShedsRetriesButNotThoseOfALoneRequest(t *testing.T) {
	for requests, shed := range map[int]bool{1: false, 2: true} {
		withGate(t, QuotaConfig{}, func(r *rig) {
			all := many(requests, func() *request { return r.of("a") })
			for _, q := range all {
				q.end(faulted)
			}
			r.pacer.due = time.Now().Add(2 * blipWait)
			all[0].ask()
			pass(blipWait)
			want(r, "shed", all[0].refusal != nil, shed)
			r.Cancel(&all[0].Ticket)
			want(r, "may still retry", r.SpendRetry(&all[0].Ticket), !shed)
		})
	}
}

func TestAFirstTryOutrunsThePaceToMakeItsDeadline(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		slow := r.of("slow").ask()
		pass(500 * ms)
		slow.end(succeeded)
		r.pacer.due = time.Now().Add(time.Hour)
		r.of("a").within(5 * time.Second).ask().wantWait(4 * time.Second).end(succeeded)
		r.of("a").within(time.Second).ask().wantWait(500 * ms).end(succeeded)
		r.of("slow").within(5 * time.Second).ask().wantWait(3 * time.Second).end(succeeded)
		want(r, "calls that the pacer heard of", len(r.pacer.heard), 1)

		batch := r.batch("b").within(time.Second).ask()
		pass(time.Minute)
		want(r, "a batcher's call waits", batch.waits(), true)
	})
}

func TestButNotACeilingOrAWaitThatTheServerNamed(t *testing.T) {
	withGate(t, QuotaConfig{Rate: 0.1}, func(r *rig) {
		r.of("a").call(succeeded)
		r.pacer.due = time.Now().Add(time.Hour)
		r.of("a").within(2 * time.Second).ask().wantWait(10 * time.Second)
	})
	withGate(t, QuotaConfig{}, func(r *rig) {
		for _, q := range []*request{r.of("a").ask(), r.of("b").ask()} {
			r.Finish(&q.Ticket, throttled(4500*ms))
		}
		late := r.Reachable(r.of("c").Target, time.Now().Add(4*time.Second))
		want(r, "a shorter deadline is refused", errors.Is(late, messages.ErrOverloaded) && errors.Is(late, errAPI), true)
		r.of("c").within(5 * time.Second).ask().wantWait(4500 * ms)
	})
}

func TestUnderALimitOverdueCallsGoOnCredit(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		r.of("a").call(throttled(0))
		r.of("a").call(succeeded)
		r.pacer.due = time.Now().Add(time.Hour)
		flood := many(90, func() *request { return r.of("a").within(2 * time.Second) })
		pass(time.Second)
		want(r, "granted", granted(flood), overdueCredit)
		var gone []*request
		for _, q := range flood {
			if q.granted {
				gone = append(gone, q)
			}
		}
		gone[0].end(throttled(0))
		want(r, "after a refusal", granted(flood), overdueCredit-1)
		gone[1].end(succeeded)
		want(r, "after a success", granted(flood), overdueCredit)
	})
}

func TestWhenEveryCallIsRefusedEachIsStillSentOnce(t *testing.T) {
	withGate(t, QuotaConfig{ThrottleTimeout: time.Minute}, func(r *rig) {
		failed := r.of("a")
		failed.call(throttled(0))
		r.pacer.due = time.Now().Add(time.Hour)
		failed.ask()
		queue := many(50, func() *request { return r.of("a") })
		queue[0].wantWait(time.Minute)
		want(r, "first tries granted", granted(queue), 50)
		want(r, "the retry is shed", errors.Is(failed.refusal, errAPI), true)
	})
}

func TestCallsSpreadOutWhileALimitRefusesThemAll(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		r.of("a").call(throttled(0))
		pass(16 * time.Second)
		failed := r.of("a")
		failed.call(throttled(time.Second))
		failed.ask()
		r.of("a").ask().wantWait(2 * time.Second)
		failed.wantWait(6 * time.Second)
	})
}

func TestARefusalOfLongAgoIsNoStall(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		r.of("a").call(throttled(0))
		pass(time.Hour)
		q := r.of("a")
		q.call(throttled(0))
		q.call(succeeded)
	})
}

func TestAHardCapKeepsSlotsForOtherRoutesThatAreInUse(t *testing.T) {
	withGate(t, QuotaConfig{MaxInFlight: 20}, func(r *rig) {
		r.batch("quiet").call(succeeded)
		flood := many(30, func() *request { return r.batch("busy") })
		want(r, "granted", granted(flood), 18)
		r.batch("quiet").call(succeeded)
		pass(activeFor)
		want(r, "granted once the other is idle", granted(flood), 20)
		want(r, "granted above the cap", r.batch("quiet").ask().granted, false)
	})
}

func TestASoftCapGivesWayOnlyToRoutesThatWork(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		hung := many(150, func() *request { return r.of("hung") })
		r.of("healthy").ask().wantWait(leastHang).end(succeeded)
		pass(time.Minute)
		want(r, "granted on the route that hangs", granted(hung), 100)
		want(r, "granted on the other", granted(many(150, func() *request { return r.of("healthy") })), 100)
	})
}

func TestRoutesAreBoundedAndANamedWaitIsKept(t *testing.T) {
	withGate(t, QuotaConfig{MaxInFlight: 10 * maxRoutes}, func(r *rig) {
		r.adopt(time.Now(), "limited", "scope:x")
		r.adopt(time.Now(), "paused", "scope:y")
		r.of("paused").call(throttled(time.Minute))
		for i := range 2 * maxRoutes {
			pass(ms)
			r.of(fmt.Sprint("idle ", i)).call(succeeded)
		}
		want(r, "routes", len(r.routes), maxRoutes)
		want(r, "limits remembered", len(r.limiters), 2)

		n := 0
		busy := many(2*maxRoutes, func() *request { n++; return r.of(fmt.Sprint("busy ", n)) })
		want(r, "routes", len(r.routes), maxRoutes+1)
		want(r, "granted", granted(busy), len(busy))
		want(r, "limits remembered", len(r.limiters), 1)
		want(r, "the paused route waits", r.of("paused").ask().waits(), true)
	})
}

func BenchmarkHealthyCall(b *testing.B) {
	quota, _ := NewQuota(QuotaConfig{Rate: 1e9, Burst: 1e6})
	g, q := quota.gate, new(request)
	q.Ticket = permit.Ticket{Holder: q, Target: permit.Target{Route: "GET /instances/*", Transport: true}, Request: 1}
	b.ReportAllocs()
	for b.Loop() {
		if !g.Acquire(&q.Ticket, q.class) || !g.Begin(&q.Ticket) {
			b.Fatal("no permit")
		}
		g.Finish(&q.Ticket, succeeded)
	}
}
