package supervisor

import (
	"testing"
	"time"
)

func TestARequestIsHopelessAlthoughOthersForItsObjectAreAnswered(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		q, throttles := r.of("a").about(1), 1
		for ; q.call(throttled(0)) && throttles < 100; throttles++ {
			r.of("a").about(1).call(succeeded)
			r.pass(30 * time.Second)
		}
		want(r, "throttles", throttles, 12)
	})
}

func TestRetriesThatNoBudgetPaysForAreBoundedToo(t *testing.T) {
	for name, requests := range map[string]int{"that are remembered": 200, "too many to remember": 5000} {
		t.Run(name, func(t *testing.T) {
			withGate(t, QuotaConfig{}, func(r *rig) {
				var queue []*request
				for range requests {
					queue = append(queue, r.of("a"), r.of("a"))
				}
				calls := 0
				for ; len(queue) > 0 && calls <= 4*requests; calls++ {
					q := queue[0]
					queue = queue[1:]
					for q.ask(); q.waits(); {
						r.pass(time.Second)
					}
					switch {
					case q.refusal != nil:
						calls--
					case q.Request%2 == 0:
						q.end(succeeded)
					case q.end(throttled(0)):
						queue = append(queue, q)
					}
				}
				want(r, "ended within twice the calls of a bare client", len(queue) == 0 && calls <= 4*requests, true)
			})
		})
	}
}

// standingBy returns a request that has used up what can be afforded, and a probe.
func (r *rig) standingBy() *request {
	q := r.of("a")
	for q.ask(); q.granted; q.ask() {
		want(r, "may retry", q.end(throttled(0)), true)
	}
	return q
}

func TestARefusedRequestThatIsUnaffordableStandsByUntilItsTimeIsUp(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		q, began, probes := r.standingBy(), time.Now(), 0
		for ; q.refusal == nil; r.pass(time.Second) {
			if q.granted && q.end(throttled(0)) {
				probes++
				q.ask()
			}
		}
		want(r, "probes", probes, 9)
		want(r, "given up in time", time.Since(began) <= 5*time.Minute+time.Second, true)
	})
}

func TestNobodyStandsByWhileRefusedRequestsGetThrough(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		for range 3 {
			q := r.of("a")
			q.call(throttled(0))
			q.call(throttled(0))
			q.call(succeeded)
		}
		for range 20 {
			q := r.of("a")
			for range 6 {
				q.call(throttled(0))
			}
			q.call(succeeded)
		}
		want(r, "affordable", r.retries.account.Affords(3), false)
	})
}

func TestARequestOnStandbyGoesOnceItIsAffordable(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		q := r.standingBy()
		for range 4 {
			for q.waits() {
				r.pass(time.Second)
			}
			q.end(throttled(0))
			q.ask()
		}
		r.pass(sweepDelay)
		for range 100 {
			r.of("a").call(succeeded)
		}
		q.wantWait(standbyRecheck)
	})
}

func TestEachRequestOnStandbyHasATurnOfItsOwn(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		for range 1000 {
			r.of("a").call(succeeded)
			r.retries.account.Waste()
		}
		queue, turns := many(60, func() *request { return r.of("a") }), map[*request]int{}
		for _, q := range queue {
			q.end(throttled(0))
			r.of("a").call(succeeded)
			q.call(throttled(0))
			q.ask()
		}
		for range 5 * 60 {
			for _, q := range queue {
				if q.granted && q.end(throttled(0)) {
					turns[q]++
					q.ask()
				}
			}
			r.pass(time.Second)
		}
		want(r, "requests that had another try", len(turns), len(queue))
	})
}

func TestUntriedWorkFollowsARefusedRetry(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		first, second := r.of("a"), r.of("a")
		first.call(throttled(0))
		second.call(throttled(0))
		first.call(throttled(time.Second))
		second.ask()
		untried := r.of("a").ask().wantWait(time.Second)
		want(r, "the older retry went first", second.granted && claimOf(&second.Ticket).call.Serial < claimOf(&untried.Ticket).call.Serial, false)
	})
}

func TestOneEpisodeAndASlowPaceAreNoReasonToGiveUp(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		q := r.of("a")
		for _, other := range many(10, func() *request { return r.of("a") }) {
			r.Finish(&other.Ticket, throttled(0))
		}
		q.call(throttled(0))
		r.pacer.due = time.Now().Add(9 * time.Minute)
		want(r, "refusal", q.ask().wantWait(9*time.Minute).refusal, nil)
	})
}

func TestButNoRequestWaitsWithoutEndForAPaceThatHasSunk(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		q := r.of("a")
		q.call(throttled(0))
		r.of("a").call(faulted)
		r.pacer.due = time.Now().Add(time.Hour)
		untried := r.of("a").ask()
		want(r, "the retry is shed", q.ask().wantWait(10*time.Minute).refusal != nil, true)
		want(r, "the first try is sent", untried.granted, true)
	})
}
