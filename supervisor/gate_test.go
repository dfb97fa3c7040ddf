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

func TestACancelledTicketLeavesNothingBehind(t *testing.T) {
	withGate(t, QuotaConfig{MaxInFlight: 1}, func(r *rig) {
		all := many(3, func() *request { return r.of("a").within(time.Minute) })
		r.Cancel(&all[1].Ticket)
		r.Cancel(&all[0].Ticket)
		all[2].end(succeeded)
		want(r, "calls left", r.slots.len()+r.lanes.Len()+r.host.inFlight, 0)
		want(r, "timers left", r.wakeAt.IsZero() && r.reviews.Next().IsZero(), true)
	})
}

func TestResumedWorkGoesFirstAndARetryLast(t *testing.T) {
	withGate(t, QuotaConfig{MaxInFlight: 1}, func(r *rig) {
		failed, resumed := r.of("a"), r.of("b")
		failed.call(faulted)
		queue := many(3, func() *request { return r.of("b") })
		failed.ask()
		resumed.Resumed = true
		resumed.ask()
		for _, q := range []*request{queue[0], resumed, queue[1], queue[2], failed} {
			q.end(succeeded)
		}
	})
}

func TestATenantsRateHoldsACallThatIsAlone(t *testing.T) {
	withGate(t, QuotaConfig{TenantRate: 1}, func(r *rig) {
		first, second := r.of("a"), r.of("a")
		first.class.Tenant, second.class.Tenant = "t", "t"
		first.call(succeeded)
		second.ask().wantWait(time.Second)
	})
}

func TestAPermitThatALateTimerGrantsCountsFromWhenItWasDue(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		r.pacer.due = time.Now().Add(time.Second)
		q := r.of("a").ask()
		r.mu.Lock()
		r.pacer.due = r.pacer.due.Add(-5 * ms) // as if the timer were that late
		r.mu.Unlock()
		q.wantWait(time.Second)
		want(r, "the permit's time", r.pacer.takenAt, r.pacer.due)
	})
}

func TestABatchersPatienceStartsWhenItAsks(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		r.batch("a").call(throttled(time.Hour))
		r.pass(time.Minute)
		want(r, "it gives up with the cause", errors.Is(r.batch("b").ask().wantWait(5*time.Minute).refusal, errAPI), true)
	})
}

func TestANamedWaitAboveTheTimeoutEndsATransportsRequestsAtOnce(t *testing.T) {
	withGate(t, QuotaConfig{MaxInFlight: 1}, func(r *rig) {
		first, queued := r.of("a").ask(), r.of("a").ask()
		first.end(throttled(6 * time.Minute))
		want(r, "a queued one's error", fmt.Sprint(queued.refusal), "sluice: gave up: a rate limit has asked for a wait of 6m0s more")
		r.pass(time.Minute)
		r.of("a").ask().wantWait(5 * time.Minute).end(succeeded)
	})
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

func TestAFirstTryOutrunsThePaceToMakeItsDeadline(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		slow := r.of("slow").ask()
		r.pass(500 * ms)
		slow.end(succeeded)
		r.pacer.due = time.Now().Add(time.Hour)
		r.of("a").within(5 * time.Second).ask().wantWait(4 * time.Second).end(succeeded)
		r.of("a").within(time.Second).ask().wantWait(500 * ms).end(succeeded)
		r.of("slow").within(5 * time.Second).ask().wantWait(3 * time.Second).end(succeeded)
		want(r, "calls that the pacer heard of", len(r.pacer.heard), 1)

		batch := r.batch("b").within(time.Second).ask()
		r.pass(time.Minute)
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
		for _, q := range []*request{r.of("a").ask(), r.of("c").ask()} {
			r.Finish(&q.Ticket, throttled(4500*ms))
		}
		r.pass(4500 * ms)
		r.of("a").call(throttled(4500 * ms))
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
		r.pass(time.Second)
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
		r.pass(16 * time.Second)
		failed := r.of("a")
		failed.call(throttled(time.Second))
		failed.ask()
		first, second := r.of("a").ask(), r.of("a").ask()
		failed.wantWait(8 * time.Second)
		first.wantWait(probePatience).end(throttled(0))
		second.wantWait(longestProbeGap).end(throttled(0))
		second.ask().wantWait(18 * time.Second)
	})
}

func TestARefusalOfLongAgoIsNoStall(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		r.of("a").call(throttled(0))
		r.pass(time.Hour)
		q := r.of("a")
		q.call(throttled(0))
		q.call(succeeded)
	})
}

func TestRoutesAreBoundedAndANamedWaitIsKept(t *testing.T) {
	withGate(t, QuotaConfig{MaxInFlight: 10 * maxRoutes}, func(r *rig) {
		r.adopt(time.Now(), "limited", "scope:x")
		r.adopt(time.Now(), "paused", "scope:y")
		r.of("paused").call(throttled(time.Minute))
		for i := range 2 * maxRoutes {
			r.pass(ms)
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
