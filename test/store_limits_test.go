package test

import (
	"testing"
	"time"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/internal/long"
	"github.com/sluice-actors/sluice/supervisor"
)

// TestSharingCostsLittleOnAnyKindOfLimit prints the table of kinds in docs/redis.md.
func TestSharingCostsLittleOnAnyKindOfLimit(t *testing.T) {
	for _, tc := range []struct {
		name         string
		server       ibmsim.Config
		calls, waves int
		quick        bool
	}{
		{name: "a rate", server: ibmsim.Config{Limit: ibmsim.Limit{Rate: 30}}, calls: 600},
		{name: "a bare 503", server: ibmsim.Config{Limit: ibmsim.Limit{Rate: 30, Status: 503, Hint: ibmsim.HintNone}}, calls: 600},
		{name: "503 with Retry-After", server: ibmsim.Config{Limit: ibmsim.Limit{Rate: 30, Status: 503}}, calls: 600},
		{name: "10 concurrent calls", server: ibmsim.Config{Limit: ibmsim.Limit{Concurrent: 10, Hint: ibmsim.HintNone}, Latency: 300 * ms, Spread: 0.5}, calls: long.Pick(200, 600), quick: true},
		{name: "40 concurrent calls", server: ibmsim.Config{Limit: ibmsim.Limit{Concurrent: 40, Hint: ibmsim.HintNone}, Latency: 500 * ms, Spread: 0.5}, calls: 1600},
		{name: "2 concurrent calls", server: ibmsim.Config{Limit: ibmsim.Limit{Concurrent: 2, Hint: ibmsim.HintNone}, Spread: 0.5}, calls: 400},
		{name: "an announced window", server: ibmsim.Config{Limit: ibmsim.Limit{Rate: 30, Algorithm: ibmsim.FixedWindow, Window: 5 * time.Second, Announce: ibmsim.AnnounceDelta}}, calls: long.Pick(280, 720), quick: true},
		{name: "an announced bucket", server: ibmsim.Config{Limit: ibmsim.Limit{Rate: 30, Burst: 60, Announce: ibmsim.AnnounceIETF}}, calls: 600},
		{name: "2% refused at random", server: ibmsim.Config{Limit: ibmsim.Limit{Noise: 0.02, Hint: ibmsim.HintNone}, Latency: 250 * ms}, calls: 1600},
		{name: "a third wave within the burst", server: ibmsim.Config{Limit: ibmsim.Limit{Rate: 20, Burst: 60}}, calls: 100, waves: 2},
		{name: "no limit", server: ibmsim.Config{Latency: 3 * time.Second}, calls: 100},
	} {
		// flood spreads the calls over that many processes, which together have as
		// many in flight as one has by default.
		flood := func(t *testing.T, processes int) (overFloor float64, refusals int) {
			inWorld(t, func(w *world) {
				tc.server.RefusalLatency = 20 * ms
				f := w.httpFleet(tc.server)
				all := []fleetProcess{f.joinWith(supervisor.QuotaConfig{MaxInFlight: 100})}
				if processes > 1 {
					all = nil
					for range processes {
						all = append(all, f.join(supervisor.QuotaConfig{MaxInFlight: 100 / processes}))
					}
				}
				for range tc.waves + 1 {
					pass(time.Minute)
					began, before := time.Now(), f.sim.Stats().Throttled
					var waits []func() []time.Duration
					for _, p := range all {
						waits = append(waits, repeat(tc.calls/processes, 0, p.read))
					}
					for _, wait := range waits {
						wait()
					}
					floor := tc.server.Limit.Floor(tc.calls, max(tc.server.Latency, 100*ms), 100)
					overFloor, refusals = time.Since(began).Seconds()/floor.Seconds(), f.sim.Stats().Throttled-before
				}
			})
			return overFloor, refusals
		}
		t.Run(tc.name, func(t *testing.T) {
			if !tc.quick {
				needsLongTag(t)
			}
			localTime, localRefusals := flood(t, 1)
			sharedTime, sharedRefusals := flood(t, 4)
			t.Logf("one process: %.2f × floor, %d refusals; four on a store: %.2f × floor, %d refusals", localTime, localRefusals, sharedTime, sharedRefusals)
			if sharedTime > localTime*1.15 || sharedRefusals > localRefusals+tc.calls/100+10 {
				t.Error("want four to take at most 15% longer, and to draw at most 1% + 10 more refusals")
			}
		})
	}
}
