package httpexec_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/httpexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

// A server that accepts calls in no time gives the search nothing to pace by.
func TestAFloodOfInstantCallsLosesNothing(t *testing.T) {
	for _, refusalTakes := range []time.Duration{0, time.Millisecond, 50 * time.Millisecond} {
		for _, hint := range []ibmsim.Hint{ibmsim.HintSeconds, ibmsim.HintNone} {
			synctest.Test(t, func(t *testing.T) {
				sim := must(ibmsim.New(ibmsim.Config{NoAuth: true, Limit: ibmsim.Limit{Rate: 20, Hint: hint}, RefusalLatency: refusalTakes}))
				sys := must(actors.NewSystem(actors.Config{}))
				defer func() { _ = sys.Close(t.Context()) }()
				transport := must(httpexec.NewTransport(sys, httpexec.Config{Base: sim.Transport()}))
				var (
					callers sync.WaitGroup
					lost    atomic.Int64
				)
				for i := range 100 {
					callers.Go(func() {
						body := strings.NewReader(fmt.Sprintf(`{"name":"node-%d","zone":{"name":"us-south-1"}}`, i))
						req := must(http.NewRequest(http.MethodPost, "http://127.0.0.1:1/v1/instances?generation=2&version=2026-08-18", body))
						if send(transport, req).status != http.StatusCreated {
							lost.Add(1)
						}
					})
				}
				if callers.Wait(); lost.Load() > 0 {
					t.Errorf("refusals of %v with the hint %v: %d of 100 were lost", refusalTakes, hint, lost.Load())
				}
			})
		}
	}
}
