package supervisor

import (
	"errors"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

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
				r.pass(time.Second)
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
				for ; granted(queue) < 2 && time.Since(began) < time.Hour; r.pass(100 * ms) {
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
				_, shed := errors.AsType[*messages.RetryError](q.ask().wantWait(4500 * ms).refusal)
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
			r.pass(blipWait)
			want(r, "shed", all[0].refusal != nil, shed)
			r.Cancel(&all[0].Ticket)
			want(r, "may still retry", r.SpendRetry(&all[0].Ticket), !shed)
		})
	}
}

func TestABatchersQueueIsGivenUpWhenAProbeConfirmsTheOutage(t *testing.T) {
	withGate(t, QuotaConfig{BreakerFaults: 1, BreakerCooldown: time.Minute}, func(r *rig) {
		r.batch("a").call(faulted)
		queue := many(3, func() *request { return r.batch("a") })
		queue[0].wantWait(time.Minute)
		r.Cancel(&queue[0].Ticket) // which makes the next one the probe
		queue[1].end(faulted)
		want(r, "the circuit is open", errors.Is(queue[2].refusal, messages.ErrCircuitOpen), true)
	})
}

func TestANestedCallDoesNotWaitForTheProbeThatWaitsForIt(t *testing.T) {
	for _, of := range []func(*rig, string) *request{(*rig).batch, (*rig).of} {
		withGate(t, QuotaConfig{BreakerFaults: 1}, func(r *rig) {
			of(r, "a").call(faulted)
			of(r, "a").ask().wantWait(500 * ms)
			of(r, "a").nested().call(succeeded)
		})
	}
}

func TestTheBreakerShowsAnOutageAndNotABrokenRouteOrObject(t *testing.T) {
	for _, of := range []func(*rig, string) *request{(*rig).batch, (*rig).of} {
		withGate(t, QuotaConfig{BreakerFaults: 2}, func(r *rig) {
			for range 5 {
				of(r, "a").about(1).call(faulted)
			}
			want(r, "with one object broken", r.breakerState(time.Now()), BreakerClosed)
			of(r, "a").about(2).call(faulted)
			want(r, "with two", r.breakerState(time.Now()), BreakerOpen)
			r.pass(ms)
			of(r, "b").call(throttled(0))
			want(r, "once another route has an answer", r.breakerState(time.Now()), BreakerClosed)
			for range 2 {
				r.pass(time.Second)
				of(r, "a").call(faulted)
			}
			want(r, "however often the first fails", r.breakerState(time.Now()), BreakerClosed)
		})
	}
}

func TestRetriesWaitForAnAnswerOrTakeTurnsToProbe(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		a, b := r.of("a").ask(), r.of("b").ask()
		a.end(faulted)
		b.end(faulted)
		a.call(faulted)
		b.ask().wantWait(800 * ms).end(faulted) // as the whole host may be down
		r.pass(ms)
		r.of("c").call(succeeded)
		b.ask().wantWait(799 * ms).end(faulted) // as its route may be
		want(r, "it waits again", b.ask().waits(), true)
		r.of("b").call(succeeded)
		b.end(succeeded)
	})
}

func TestAnOutageOfTheHostShedsTheRetryOfEachRoute(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		first := r.of("a")
		first.call(faulted)
		r.pacer.due = time.Now().Add(time.Hour)
		first.ask()
		r.of("b").within(2 * time.Second).ask().wantWait(time.Second).end(faulted)
		want(r, "shed", errors.Is(first.wantWait(blipWait-time.Second).refusal, messages.ErrOverloaded), true)
	})
}

func TestNoBacklogWaitsLongForARouteThatHasNeverWorked(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		all := []*request{r.of("a"), r.of("a")}
		r.pass(time.Second)
		for _, q := range all {
			q.call(faulted)
		}
		r.pass(blipWait)
		want(r, "may retry", r.SpendRetry(&all[0].Ticket), false)
	})
}

func TestProbesComeFromBothEndsOfTheQueue(t *testing.T) {
	withGate(t, QuotaConfig{BreakerFaults: 1}, func(r *rig) {
		r.of("a").call(faulted)
		queue := many(5, func() *request { return r.of("a") })
		for _, next := range []int{0, 4, 1} {
			queue[next].wantWait(500 * ms).end(faulted)
		}
	})
}

func TestTheRetryThatHasFailedLeastIsTheProbe(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		broken, unlucky := r.of("a"), r.of("a").ask()
		broken.call(faulted)
		broken.call(faulted)
		broken.ask()
		unlucky.end(faulted)
		unlucky.ask().wantWait(800 * ms)
		want(r, "the other waits", broken.waits(), true)
	})
}

func TestNoRetryFollowsCallsThatAllHang(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		slow := r.of("a").ask()
		r.pass(100 * ms)
		slow.end(succeeded)
		hung := many(10, func() *request { return r.of("a") })
		r.pass(leastHang)
		q := r.of("a")
		q.call(throttled(0))
		want(r, "it waits", q.ask().waits(), true)
		hung[0].end(succeeded)
		want(r, "and goes once one is answered", q.granted, true)
	})
}
