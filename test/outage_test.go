package test

import (
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/internal/long"
	"github.com/sluice-actors/sluice/messages"
)

// operations make the ith request of a kind, and wait for its error.
var operations = map[string]func(c *cloud, i int) error{
	"create": func(c *cloud, i int) error { return errorOf(c.client.CreateInstance(c.Context(), node(i))) },
	"get":    func(c *cloud, i int) error { return errorOf(c.client.GetInstance(c.Context(), fmt.Sprint("0717_", i))) },
	"delete": func(c *cloud, i int) error {
		return errorOf(c.client.DeleteInstance(c.Context(), fmt.Sprint("0717_", i)))
	},
	"price": func(c *cloud, i int) error {
		return errorOf(c.client.GetPricing(c.Context(), fmt.Sprint("entry-", i), "us-south"))
	},
	"add a member": func(c *cloud, i int) error {
		return errorOf(c.client.AddPoolMember(c.Context(), fmt.Sprint("lb", i%30), "a", member(fmt.Sprint("node", i))))
	},
	"remove a member": func(c *cloud, i int) error {
		return errorOf(c.client.RemovePoolMember(c.Context(), fmt.Sprint("lb", i%30), "a", member(fmt.Sprint("node", i))))
	},
	"update a pool": func(c *cloud, i int) error {
		return errorOf(c.client.UpdatePool(c.Context(), fmt.Sprint("lb", i%30), "a", map[string]string{"name": fmt.Sprint("web", i)}))
	},
}

func TestInAnOutageEachTypedMethodCallsLittleMoreThanABareClient(t *testing.T) {
	long.Only(t)
	const requests = 120
	for name, operate := range operations {
		for _, gap := range []time.Duration{0, time.Minute / requests} {
			t.Run(fmt.Sprint(name, " every ", gap), func(t *testing.T) {
				inWorld(t, func(w *world) {
					var calls atomic.Int64
					c := w.cloud(ibmsim.Config{NoAuth: true, Latency: 100 * ms, Fault: func(*http.Request) ibmsim.Fault {
						if w.elapsed() < time.Minute {
							calls.Add(1)
						}
						return ibmsim.Fault{Status: http.StatusServiceUnavailable}
					}}, ibmexec.Config{})
					var errs []*messages.Future[error]
					for i := range requests {
						errs = append(errs, async(func() error { return operate(c, i) }))
						pass(gap)
					}
					for _, err := range wantSuccess(w, errs...) {
						want(w, "status", wantAs[*ibmexec.Error](w, err).StatusCode, http.StatusServiceUnavailable)
						want(w, "the breaker refused it", errors.Is(err, messages.ErrCircuitOpen), false)
					}
					wantBetween(w, "calls in the first minute", int(calls.Load()), 1, requests*12/10)
					wantBetween(w, "time", w.elapsed(), 0, 4*time.Minute)
				})
			})
		}
	}
}

func TestCreatesInDoubtAreSettledOnceAnOutageEnds(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.cloud(ibmsim.Config{NoAuth: true, Latency: 100 * ms, Fault: func(*http.Request) (fault ibmsim.Fault) {
			if w.elapsed() < time.Minute {
				fault = ibmsim.Fault{Status: http.StatusBadGateway, AfterEffect: w.elapsed() < 5*time.Second}
			}
			return fault
		}}, ibmexec.Config{})
		wantSuccess(w, c.createAll(100)...)
		want(w, "instances", len(c.sim.Instances()), 100)
		wantBetween(w, "time", w.elapsed(), time.Minute, 80*time.Second)
	})
}

func TestACreateThatIsFoundAbsentLateIsStillSentAgain(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.cloud(ibmsim.Config{NoAuth: true, Fault: func(*http.Request) (fault ibmsim.Fault) {
			if w.elapsed() < 2*time.Minute {
				fault.Status = http.StatusBadGateway
			}
			return fault
		}}, ibmexec.Config{})
		wantSuccess(w, c.createAll(1)...)
	})
}

func TestALoneCreateGetsThroughFaultsThatComeInThrees(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.cloud(ibmsim.Config{NoAuth: true, Latency: 100 * ms, Chaos: ibmsim.Chaos{Period: 8 * time.Second}}, ibmexec.Config{})
		pass(2 * time.Second)
		wantSuccess(w, c.createAll(1)...)
	})
}

func TestACreateWhoseCallerHasLeftIsLookedUpOnlyAFewTimesAfterAnOutage(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.cloud(ibmsim.Config{NoAuth: true, Fault: func(*http.Request) (fault ibmsim.Fault) {
			if w.elapsed() < time.Minute {
				fault.Status = http.StatusServiceUnavailable
			}
			return fault
		}}, ibmexec.Config{})
		for i := range 100 {
			c.client.CreateInstance(w.timeout(10*time.Second), node(i))
		}
		pass(10 * time.Minute)
		wantBetween(w, "look-ups that were served", c.sim.Stats().Served["list_instances"], 100, 300)
	})
}
