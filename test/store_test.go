package test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/actors/flow"
	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/internal/long"
	"github.com/sluice-actors/sluice/internal/storetest"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

func needsLongTag(t *testing.T) {
	t.Helper()
	long.Only(t)
}

// fleet is several processes that call one API.
type fleet struct {
	*world
	sim     *ibmsim.Sim
	clients []*ibmexec.Client
	made    int
}

func (w *world) fleet(processes int, limit ibmsim.Limit, quota supervisor.QuotaConfig) *fleet {
	f := &fleet{world: w, sim: must(ibmsim.New(ibmsim.Config{NoAuth: true, Limit: limit, Latency: 100 * ms}))}
	for range processes {
		f.join(quota)
	}
	return f
}

func (f *fleet) join(quota supervisor.QuotaConfig) *ibmexec.Client {
	client := must(ibmexec.New(f.sys, ibmexec.Config{VPCURL: vpcURL, CatalogURL: catalogURL, Base: f.sim.Transport(), Quota: quota}))
	f.clients = append(f.clients, client)
	return client
}

func (f *fleet) create(ctx context.Context, client *ibmexec.Client, n int) (futures []*messages.Future[*ibmexec.Instance]) {
	for range n {
		f.made++
		futures = append(futures, client.CreateInstance(ctx, node(f.made)))
	}
	return futures
}

// flood has each process create n instances. Its answer is the longest that any
// process went without a success.
func (f *fleet) flood(n int) *messages.Future[time.Duration] {
	var (
		mu      sync.Mutex
		longest time.Duration
		all     []*messages.Future[*ibmexec.Instance]
	)
	for _, client := range f.clients {
		last := time.Now()
		for _, created := range f.create(f.Context(), client, n) {
			all = append(all, flow.OnDone(created, func(*ibmexec.Instance, error) {
				mu.Lock()
				defer mu.Unlock()
				longest, last = max(longest, time.Since(last)), time.Now()
			}))
		}
	}
	return flow.Then(f.Context(), flow.All(f.Context(), all...), func(context.Context, []*ibmexec.Instance) *messages.Future[time.Duration] {
		return messages.Resolved(longest, nil)
	})
}

// TestProcessesShareOneLimit prints the virtual-time table of docs/redis.md.
func TestProcessesShareOneLimit(t *testing.T) {
	needsLongTag(t)
	for _, tc := range []struct {
		processes, each int
		limit           ibmsim.Limit
	}{
		{4, 500, ibmsim.Limit{Rate: 50}},
		{100, 25, ibmsim.Limit{Rate: 50}},
		{4, 2500, ibmsim.Limit{Rate: 500}},
	} {
		for _, shared := range []bool{true, false} {
			t.Run(fmt.Sprintf("%d processes, limit %v, shared %v", tc.processes, tc.limit.Rate, shared), func(t *testing.T) {
				inWorld(t, func(w *world) {
					store, quota, total := storetest.New(), supervisor.QuotaConfig{}, tc.processes*tc.each
					if shared {
						quota.Store = store
					}
					f := w.fleet(tc.processes, tc.limit, quota)
					longestWait := wantSuccess(w, f.flood(tc.each))[0]
					overFloor := float64(w.elapsed()) / float64(tc.limit.Floor(total, 100*ms, 0))
					refusals := f.sim.Stats().Throttled
					store.With(func(s *storetest.Server) {
						w.Logf("%.3f × floor, %d refusals, %d calls to the store, longest wait %.1f s", overFloor, refusals, s.Trips, longestWait.Seconds())
					})
					want(w, "instances", len(f.sim.Instances()), total)
					if !shared {
						return
					}
					wantBetween(w, "time over the floor", overFloor, 0.99, 1.15)
					wantBetween(w, "refusals", refusals, 0, total*3/100+10)
					round := time.Duration(tc.processes) * 100 * ms // a lease for each
					wantBetween(w, "the longest wait of a process", longestWait, 0, 2*round+2*time.Second)
					if tc.limit.Rate >= 500 {
						store.With(func(s *storetest.Server) { wantBetween(w, "calls to the store", s.Trips, 1, total/10) })
					}
				})
			})
		}
	}
}

func TestNoRequestFailsBecauseOfTheStore(t *testing.T) {
	for name, tc := range map[string]struct {
		harm     func(*storetest.Server)
		fallback float64
	}{
		"down":      {func(s *storetest.Server) { s.Down = true }, 4},
		"hanging":   {func(s *storetest.Server) { s.Delay = time.Hour }, 4},
		"slow":      {func(s *storetest.Server) { s.Delay = 150 * ms }, 4},
		"restarted": {func(s *storetest.Server) { s.Down = true; clear(s.States) }, 4},
		"flushed":   {func(s *storetest.Server) { clear(s.States) }, 0},
		"garbled": {func(s *storetest.Server) {
			for quota := range s.States {
				s.States[quota] = []byte(`{"learner":{"pace":-1},"members":{}}`)
			}
		}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			if name != "restarted" {
				needsLongTag(t)
			}
			inWorld(t, func(w *world) {
				rate := long.Pick(10, 50)
				store, limit := storetest.New(), ibmsim.Limit{Rate: float64(rate)}
				f := w.fleet(4, limit, supervisor.QuotaConfig{Store: store})
				done := f.flood(10 * rate)
				pass(15 * time.Second)
				store.With(tc.harm)
				pass(3 * time.Second)
				want(w, "processes on their own", w.metric("quota_store_fallback"), tc.fallback)
				if tc.fallback > 0 {
					wantBetween(w, "the sum of their rates", w.metric("quota_rate"), limit.Rate/2, 2*limit.Rate)
				}
				pass(5 * time.Second)
				store.With(func(s *storetest.Server) { s.Down, s.Delay = false, ms })
				pass(3 * time.Second)
				want(w, "processes on their own, once it is back", w.metric("quota_store_fallback"), 0)

				floor := limit.Floor(40*rate, 100*ms, 0)
				wantSuccess(w, done)
				wantBetween(w, "time", w.elapsed(), floor, floor*125/100)
				wantBetween(w, "refusals", f.sim.Stats().Throttled, 0, 40*rate*3/100+10)
			})
		})
	}
}

func TestAStoreThatIsDownFromTheStartHoldsNothingUp(t *testing.T) {
	inWorld(t, func(w *world) {
		store := storetest.New()
		store.With(func(s *storetest.Server) { s.Down = true })
		f := w.fleet(1, ibmsim.Limit{}, supervisor.QuotaConfig{Store: store})
		wantSuccess(w, f.flood(100))
		wantBetween(w, "time", w.elapsed(), 0, 2*time.Second)
	})
}

func TestANewProcessStartsAtTheLearnedRate(t *testing.T) {
	needsLongTag(t)
	inWorld(t, func(w *world) {
		quota := supervisor.QuotaConfig{Store: storetest.New()}
		const rate = 200
		f := w.fleet(1, ibmsim.Limit{Rate: rate}, quota)
		wantSuccess(w, f.flood(20*rate))
		pass(10 * time.Second)

		refusals, started, client := f.sim.Stats().Throttled, time.Now(), f.join(quota)
		wantSuccess(w, f.create(w.Context(), client, rate)...)
		wantBetween(w, "time for a second's worth, which the burst holds", time.Since(started), 100*ms, 1400*ms)
		wantBetween(w, "the rate that it believes in", client.Quotas()[0].LimitRate, 0.85*rate, 1.15*rate)
		want(w, "new refusals", f.sim.Stats().Throttled-refusals, 0)
	})
}

// pauseOnFirstCall refuses a journal's first call, and names that wait.
func pauseOnFirstCall(wait time.Duration) func(n, in int) error {
	return func(n, _ int) error {
		if n == 1 {
			return messages.Throttled(errAPI, wait)
		}
		return nil
	}
}

func TestAPauseInOneProcessHoldsTheOthers(t *testing.T) {
	inWorld(t, func(w *world) {
		cfg := supervisor.QuotaConfig{Store: storetest.New()}
		var refused, other journal
		first := w.batcher(options{Name: "first", Quota: newQuota(cfg), Eager: true, Each: refused.each(pauseOnFirstCall(time.Minute))})
		second := w.batcher(options{Name: "second", Quota: newQuota(cfg), Eager: true, Each: other.each(nil)})

		held := first.Submit(w.Context(), 1)
		pass(100 * ms)
		w.wantServed(second, 2)
		wantSuccess(w, held)
		wantBetween(w, "the other process's first call", other.times(w.start)[0], time.Minute, 63*time.Second)
	})
}

func TestATenantsRateIsSharedByAllProcesses(t *testing.T) {
	inWorld(t, func(w *world) {
		const tenant = "pool {a}:\xff"
		cfg := supervisor.QuotaConfig{Store: storetest.New(), Rate: 1000, Burst: 100, TenantRates: map[string]float64{tenant: 10}}
		var (
			capped  journal
			futures []*messages.Future[int]
			b       = w.batcher(options{Name: "free", Quota: newQuota(cfg), Each: new(journal).each(nil)})
		)
		for i := range 3 {
			process := w.batcher(options{Name: fmt.Sprint(i), Quota: newQuota(cfg), Each: capped.each(nil)})
			futures = append(futures, submitAll(messages.WithTenant(w.Context(), tenant), process, upTo(50))...)
		}
		w.wantServed(b, upTo(500)...)
		wantBetween(w, "time for a tenant without a cap", w.elapsed(), 0, 2*time.Second)
		wantSuccess(w, futures...)
		wantBetween(w, "time for 150 calls at 10 a second", w.elapsed(), 14800*ms, 16*time.Second)
	})
}

func TestAProcessThatDiesTakesOneLeaseWithIt(t *testing.T) {
	needsLongTag(t)
	inWorld(t, func(w *world) {
		quota := supervisor.QuotaConfig{Store: storetest.New(), Rate: 100}
		f := w.fleet(2, ibmsim.Limit{}, quota)
		ctx, die := context.WithCancel(w.Context())
		f.create(ctx, f.clients[0], 200)
		survivors := f.create(w.Context(), f.clients[1], 350)
		pass(time.Second)
		die()
		pass(300 * ms)

		calls := f.sim.Stats().Calls
		pass(2 * time.Second)
		wantBetween(w, "the survivor's calls in two seconds", f.sim.Stats().Calls-calls, 190, 202)
		wantSuccess(w, survivors...)
	})
}

func TestCallersThatGiveUpDoNotUseUpATenantsFuture(t *testing.T) {
	inWorld(t, func(w *world) {
		b := w.batcher(options{Eager: true, Quota: newQuota(supervisor.QuotaConfig{Store: storetest.New(), TenantRate: 1}), Each: new(journal).each(nil)})
		for range 100 {
			b.Submit(messages.WithTenant(w.timeout(50*ms), "a"), 1)
			pass(100 * ms)
			w.wantServed(b, 2)
		}
		started := time.Now()
		wantSuccess(w, b.Submit(messages.WithTenant(w.Context(), "a"), 1))
		wantBetween(w, "the wait of a patient caller", time.Since(started), 0, 2*time.Second)
	})
}

func TestAStepOfTheStoresClockChangesNothing(t *testing.T) {
	for _, step := range []time.Duration{-time.Minute, time.Minute} {
		stepClock := func(s *storetest.Server) { s.Skew += step }
		t.Run(fmt.Sprintf("%v in a flood", step), func(t *testing.T) {
			needsLongTag(t)
			inWorld(t, func(w *world) {
				store, limit := storetest.New(), ibmsim.Limit{Rate: 10}
				f := w.fleet(2, limit, supervisor.QuotaConfig{Store: store})
				done := f.flood(100)
				pass(8 * time.Second)
				store.With(stepClock)
				wantBetween(w, "the longest wait of a process", wantSuccess(w, done)[0], 0, 2*time.Second)
				wantBetween(w, "time", w.elapsed(), 0, limit.Floor(200, 100*ms, 0)*115/100)
			})
		})
		t.Run(fmt.Sprintf("%v in a pause", step), func(t *testing.T) {
			inWorld(t, func(w *world) {
				store := storetest.New()
				var refused, other journal
				first := w.batcher(options{Name: "first", Quota: newQuota(supervisor.QuotaConfig{Store: store}), Eager: true, Each: refused.each(pauseOnFirstCall(30 * time.Second))})
				second := w.batcher(options{Name: "second", Quota: newQuota(supervisor.QuotaConfig{Store: store}), Eager: true, Each: other.each(nil)})
				w.wantServed(second, 1)
				held := first.Submit(w.Context(), 2)
				pass(time.Second)
				store.With(stepClock)
				w.wantServed(second, 3)
				wantSuccess(w, held)
				wantBetween(w, "the other process's next call", other.times(w.start)[1], 30*time.Second, 33*time.Second)
			})
		})
	}
}

// distantStore is one process's way to a store, which is cut between two times.
type distantStore struct {
	supervisor.Store
	cutFrom, cutUntil time.Time
}

func (s distantStore) Update(ctx context.Context, quota string, change func([]byte, time.Time) ([]byte, error)) error {
	if now := time.Now(); now.After(s.cutFrom) && now.Before(s.cutUntil) {
		<-ctx.Done()
		return ctx.Err()
	}
	return s.Store.Update(ctx, quota, change)
}

func TestProcessesThatRejoinOneByOneStayUnderTheCeiling(t *testing.T) {
	inWorld(t, func(w *world) {
		const ceiling = 20
		var calls journal
		var futures []*messages.Future[int]
		store := storetest.New()
		for i := range 4 {
			cut := distantStore{store, w.start.Add(2 * time.Second), w.start.Add(time.Duration(8+2*i) * time.Second)}
			quota := newQuota(supervisor.QuotaConfig{Store: cut, Rate: ceiling})
			futures = append(futures, submitAll(w.Context(), w.batcher(options{Name: fmt.Sprint(i), Quota: quota, Each: calls.each(nil)}), upTo(100))...)
		}
		wantSuccess(w, futures...)
		times := calls.times(w.start)
		for i := range times[3*ceiling:] {
			// Each process may be one call ahead as it changes over.
			wantBetween(w, "time for three seconds' worth of calls", times[i+3*ceiling]-times[i], 3*time.Second-4*time.Second/ceiling, 4*time.Second)
		}
	})
}
