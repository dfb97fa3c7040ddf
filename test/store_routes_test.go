package test

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/httpexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/internal/storetest"
	"github.com/sluice-actors/sluice/supervisor"
)

// httpFleet is processes that call the simulator, each through its own transport.
type httpFleet struct {
	*world
	sim   *ibmsim.Sim
	base  http.RoundTripper
	store *storetest.Store
	ids   atomic.Int64
}

func (w *world) httpFleet(cfg ibmsim.Config) *httpFleet {
	cfg.NoAuth, cfg.Latency = true, cmp.Or(cfg.Latency, 100*ms)
	sim := must(ibmsim.New(cfg))
	return &httpFleet{world: w, sim: sim, base: sim.Transport(), store: storetest.New()}
}

// fleetProcess is one process of an httpFleet.
type fleetProcess struct {
	*httpFleet
	transport http.RoundTripper
}

func (f *httpFleet) join(quota supervisor.QuotaConfig) fleetProcess {
	quota.Store = f.store
	return f.joinWith(quota)
}

func (f *httpFleet) joinWith(quota supervisor.QuotaConfig) fleetProcess {
	return fleetProcess{f, must(httpexec.NewTransport(f.sys, httpexec.Config{Base: f.base, Quota: quota}))}
}

// call returns how long a request took that must end with that status.
func (p fleetProcess) call(method, path, body string, status int) time.Duration {
	began := time.Now()
	resp, err := p.transport.RoundTrip(must(http.NewRequestWithContext(p.Context(), method, vpcURL+path, strings.NewReader(body))))
	if err != nil {
		p.Errorf("%s %s: %v", method, path, err)
	} else if err := resp.Body.Close(); err != nil || resp.StatusCode != status {
		p.Errorf("%s %s: got %s, %v", method, path, resp.Status, err)
	}
	return time.Since(began)
}

func (p fleetProcess) create() time.Duration {
	body := fmt.Sprintf(`{"name":"node-%d","zone":{"name":"us-south-1"}}`, p.ids.Add(1))
	return p.call(http.MethodPost, "/instances?version=2026-01-01&generation=2", body, http.StatusCreated)
}

// read lists the instances of a name that none has, so that no two reads are alike.
func (p fleetProcess) read() time.Duration {
	return p.call(http.MethodGet, fmt.Sprintf("/instances?version=2026-01-01&generation=2&name=none-%d", p.ids.Add(1)), "", http.StatusOK)
}

// repeat begins n calls, that far apart. It returns a function that waits for them,
// and returns how long each took, sorted.
func repeat(n int, apart time.Duration, call func() time.Duration) (wait func() []time.Duration) {
	var calls sync.WaitGroup
	took := make([]time.Duration, n)
	for i := range n {
		calls.Go(func() {
			time.Sleep(time.Duration(i) * apart)
			took[i] = call()
		})
	}
	return func() []time.Duration {
		calls.Wait()
		slices.Sort(took)
		return took
	}
}

// slowCreates limits creates to 2 a second, and all calls together to 100.
func slowCreates() ibmsim.Config {
	return ibmsim.Config{
		Limit:       ibmsim.Limit{Rate: 100},
		RouteLimits: []ibmsim.RouteLimit{{Operations: []string{"create_instance"}, Limit: ibmsim.Limit{Rate: 2}}},
	}
}

func TestProcessesFindARoutesLimitTogether(t *testing.T) {
	for name, tc := range map[string]struct{ creators, readers []int }{
		"each creates and reads":      {[]int{0, 1, 2}, []int{0, 1, 2}},
		"two create, two others read": {[]int{0, 1}, []int{2, 3}},
		"one creates, another reads":  {[]int{0}, []int{1}},
	} {
		t.Run(name, func(t *testing.T) {
			if len(tc.creators) > 1 {
				needsLongTag(t)
			}
			inWorld(t, func(w *world) {
				const creates, reads = 48, 240
				f := w.httpFleet(slowCreates())
				var processes []fleetProcess
				for range 4 {
					processes = append(processes, f.join(supervisor.QuotaConfig{}))
				}
				var creators, readers []func() []time.Duration
				for _, i := range tc.creators {
					creators = append(creators, repeat(creates/len(tc.creators), 0, processes[i].create))
				}
				for _, i := range tc.readers {
					readers = append(readers, repeat(reads/len(tc.readers), time.Duration(len(tc.readers))*80*ms, processes[i].read))
				}
				for _, wait := range readers {
					took := wait()
					w.Logf("reads: median %v, longest %v", took[len(took)/2], took[len(took)-1])
					wantBetween(w, "the median read", took[len(took)/2], 0, 300*ms)
				}
				for _, wait := range creators {
					wait()
				}
				floor := ibmsim.Limit{Rate: 2}.Floor(creates, 100*ms, 0)
				w.Logf("%.2f × floor, %d refusals", w.elapsed().Seconds()/floor.Seconds(), f.sim.Stats().Throttled)
				wantBetween(w, "time", w.elapsed(), floor, floor*125/100)
				wantBetween(w, "refusals", f.sim.Stats().Throttled, 0, (creates+reads)*3/100+10)
			})
		})
	}
}

// learnSlowCreates has one process find out that creates have a limit of their own.
func (f *httpFleet) learnSlowCreates(quota supervisor.QuotaConfig) {
	p := f.join(quota)
	creates, reads := repeat(30, 0, p.create), repeat(100, 100*ms, p.read)
	creates()
	reads()
	pass(2 * time.Second)
}

func TestANewProcessKnowsTheLimitsOfRoutes(t *testing.T) {
	inWorld(t, func(w *world) {
		f := w.httpFleet(slowCreates())
		f.learnSlowCreates(supervisor.QuotaConfig{})

		before, p := f.sim.Stats().Throttled, f.join(supervisor.QuotaConfig{})
		creates, reads := repeat(8, 0, p.create), repeat(30, 100*ms, p.read)
		wantBetween(w, "the longest read", slices.Max(reads()), 0, 300*ms)
		wantBetween(w, "the longest create", slices.Max(creates()), 0, 5*time.Second)
		wantBetween(w, "new refusals", f.sim.Stats().Throttled-before, 0, 1)
	})
}

func TestCallsThatWaitForTheirRouteLeaveTheHostsPermitsToOthers(t *testing.T) {
	inWorld(t, func(w *world) {
		quota, f := supervisor.QuotaConfig{Rate: 50}, w.httpFleet(slowCreates())
		f.learnSlowCreates(quota)

		creates := repeat(30, 0, f.join(quota).create)
		pass(time.Second)
		wantBetween(w, "the time for 384 reads at the 48 a second that are left", slices.Max(repeat(384, 0, f.join(quota).read)()), 7500*ms, 8500*ms)
		creates()
	})
}

// longRefusal refuses the first request that it matches, and names a minute.
type longRefusal struct {
	http.RoundTripper
	*testing.T
	method string
	at     atomic.Pointer[time.Time]
}

func (r *longRefusal) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.Method != r.method {
		return r.RoundTripper.RoundTrip(req)
	}
	if r.at.CompareAndSwap(nil, new(time.Now())) {
		return &http.Response{StatusCode: http.StatusTooManyRequests, Header: http.Header{"Retry-After": {"60"}}, Body: http.NoBody}, nil
	}
	if waited := time.Since(*r.at.Load()); waited < time.Minute {
		r.Errorf("a %s went out %v into its wait of a minute", r.method, waited)
	}
	return r.RoundTripper.RoundTrip(req)
}

func TestARoutesWaitHoldsThatRouteInEveryProcessAndNoOther(t *testing.T) {
	inWorld(t, func(w *world) {
		f := w.httpFleet(ibmsim.Config{})
		f.base = &longRefusal{RoundTripper: f.base, T: w.T, method: http.MethodPost}
		join := func() fleetProcess { return f.join(supervisor.QuotaConfig{}) }

		refused := repeat(1, 0, join().create)
		pass(time.Second)
		// A batcher tries no other route, so it goes on only when it is told to.
		quota := newQuota(supervisor.QuotaConfig{Name: must(url.Parse(vpcURL)).Host, Store: f.store})
		var batched journal
		w.batcher(options{Quota: quota, Eager: true, Each: batched.each(nil)}).Submit(w.Context(), 1)
		pass(time.Second)
		want(w, "the batcher's calls while the pause may be the host's", batched.count(), 0)

		early, oneRead := repeat(1, 0, join().create), repeat(1, 0, join().read)
		wantBetween(w, "time for another process's reads", slices.Max(repeat(100, 0, join().read)()), 0, 5*time.Second)
		wantBetween(w, "the time of a lone read", oneRead()[0], 0, time.Second)
		pass(2 * time.Second)
		want(w, "its calls once the pause has proved to be a route's", batched.count(), 1)
		late := repeat(1, 0, join().create)
		for _, wait := range []func() []time.Duration{refused, early, late} {
			wait()
		}
		wantBetween(w, "time", w.elapsed(), time.Minute, 65*time.Second)
	})
}
