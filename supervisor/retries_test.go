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
