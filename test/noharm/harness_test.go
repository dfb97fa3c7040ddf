package noharm

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/httpexec"
	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/internal/long"
	"github.com/sluice-actors/sluice/supervisor"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const ms = time.Millisecond

// route is a method and a collection.
type route struct{ method, collection string }

var (
	instances = route{http.MethodGet, "instances"}
	subnets   = route{http.MethodGet, "subnets"}
	images    = route{http.MethodGet, "images"}
	volumes   = route{http.MethodGet, "volumes"}
	deletes   = route{http.MethodDelete, "keys"}
	updates   = route{http.MethodPut, "tags"}
	creates   = route{http.MethodPost, "keys"}
)

// request is one request of the traffic.
type request struct {
	route
	object int
	// It is made at that time, or when the one before it has ended if inTurn is set.
	at       time.Duration
	inTurn   bool
	deadline time.Duration
	// doomed marks a request that the trouble is aimed at. The others are healthy.
	doomed bool
}

// traffic returns n requests for different objects, on the routes in rotation.
func traffic(n int, routes ...route) []request {
	all := make([]request, n)
	for i := range all {
		all[i] = request{route: routes[i%len(routes)], object: i}
	}
	return all
}

func inTurn(requests []request) []request {
	for i := 1; i < len(requests); i++ {
		requests[i].inTurn = true
	}
	return requests
}

func steady(perSecond float64, requests []request) []request {
	for i := range requests {
		requests[i].at = time.Duration(float64(i) / perSecond * float64(time.Second))
	}
	return requests
}

func after(delay time.Duration, requests []request) []request {
	for i := range requests {
		requests[i].at += delay
	}
	return requests
}

func within(deadline time.Duration, requests []request) []request {
	for i := range requests {
		requests[i].deadline = deadline
	}
	return requests
}

func doom(requests []request, doomed func(request) bool) []request {
	for i, r := range requests {
		requests[i].doomed = r.doomed || doomed(r)
	}
	return requests
}

// call is one call that the API gets.
type call struct {
	request
	index, attempt int // of the request, and from 0
	now            time.Duration
	answer         // with its status filled in
}

// answer is what the API does with a call. The zero value is a success.
type answer struct {
	status     int
	retryAfter int // seconds
	scope      string
}

// Statuses that stand for no response.
const (
	refusedConnection = -1
	hang              = -2
)

// scenario is traffic, and an API for it. The API is made anew for each run, and is
// called under a lock.
type scenario struct {
	requests       []request
	latency        time.Duration // of a success; the default is 140 ms
	refusalLatency time.Duration // the default is 20 ms
	allEndAt       time.Duration // is the deadline of every request, unless it is 0
	quota          supervisor.QuotaConfig
	api            func() func(call) answer
}

func always(api func(call) answer) func() func(call) answer {
	return func() func(call) answer { return api }
}

// doomedGet is an API that gives the doomed requests that answer.
func doomedGet(a answer) func() func(call) answer {
	return always(func(c call) answer { return when(c.doomed, a) })
}

func when(condition bool, a answer) answer {
	if condition {
		return a
	}
	return answer{}
}

// outcome is how a request ended.
type outcome struct {
	request
	began, ended time.Duration
	status       int
	err          error
	calls        int
}

func (o outcome) failed() bool { return o.err != nil || o.status >= http.StatusBadRequest }

// run is one play of a scenario. It is the API's http.RoundTripper.
type run struct {
	scenario
	start    time.Time
	answer   func(call) answer
	outcomes []outcome

	mu             sync.Mutex
	calls          []call
	inFlight, peak int
}

type indexKey struct{}

func (r *run) RoundTrip(req *http.Request) (*http.Response, error) {
	index, _ := req.Context().Value(indexKey{}).(int)
	r.mu.Lock()
	c := call{request: r.requests[index], index: index, attempt: r.outcomes[index].calls, now: time.Since(r.start)}
	c.answer = r.answer(c)
	c.status = cmp.Or(c.status, http.StatusOK)
	r.outcomes[index].calls++
	r.calls = append(r.calls, c)
	r.inFlight++
	r.peak = max(r.peak, r.inFlight)
	r.mu.Unlock()
	defer func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.inFlight--
	}()

	takes := cmp.Or(r.latency, 140*ms)
	switch c.status {
	case hang:
		takes = 30*time.Second + ms // a bare client times out when Sluice does
	case http.StatusTooManyRequests, refusedConnection:
		takes = cmp.Or(r.refusalLatency, 20*ms)
	}
	select {
	case <-time.After(takes):
	case <-req.Context().Done():
		return nil, req.Context().Err()
	}
	switch c.status {
	case hang:
		return nil, &net.OpError{Op: "read", Err: syscall.ECONNRESET}
	case refusedConnection:
		return nil, &net.OpError{Op: "dial", Err: syscall.ECONNREFUSED}
	}
	header := http.Header{}
	if c.retryAfter > 0 {
		header.Set("Retry-After", fmt.Sprint(c.retryAfter))
	}
	if c.scope != "" {
		header.Set("X-RateLimit-Resource", c.scope)
	}
	return &http.Response{StatusCode: c.status, Header: header, Body: io.NopCloser(strings.NewReader("{}")), ContentLength: 2, Request: req}, nil
}

// client puts something in front of the API.
type client func(sys *actors.System, base http.RoundTripper, quota supervisor.QuotaConfig) (http.RoundTripper, error)

func bare(_ *actors.System, base http.RoundTripper, _ supervisor.QuotaConfig) (http.RoundTripper, error) {
	return base, nil
}

func viaHTTP(sys *actors.System, base http.RoundTripper, quota supervisor.QuotaConfig) (http.RoundTripper, error) {
	return httpexec.NewTransport(sys, httpexec.Config{Base: base, Quota: quota})
}

func viaIBM(sys *actors.System, base http.RoundTripper, quota supervisor.QuotaConfig) (http.RoundTripper, error) {
	c, err := ibmexec.New(sys, ibmexec.Config{Base: base, Quota: quota})
	if err != nil {
		return nil, err
	}
	return c.Transport(), nil
}

// throughBoth plays the scenario through each transport. They share their gate, so
// the quick suite leaves the second to the property test.
func throughBoth(t *testing.T, s scenario, check func(*testing.T, *run)) {
	t.Helper()
	t.Run("httpexec", func(t *testing.T) { check(t, s.play(t, viaHTTP)) })
	if long.Enabled {
		t.Run("ibmexec", func(t *testing.T) { check(t, s.play(t, viaIBM)) })
	}
}

func (s scenario) play(t *testing.T, through client) *run {
	t.Helper()
	r := &run{scenario: s, answer: s.api(), outcomes: make([]outcome, len(s.requests))}
	synctest.Test(t, func(t *testing.T) {
		sys, err := actors.NewSystem(actors.Config{})
		if err != nil {
			t.Fatal(err)
		}
		defer func() {
			if err := sys.Close(t.Context()); err != nil {
				t.Error(err)
			}
		}()
		transport, err := through(sys, r, s.quota)
		if err != nil {
			t.Fatal(err)
		}
		r.start = time.Now()
		var callers sync.WaitGroup
		for first, req := range s.requests {
			if req.inTurn {
				continue
			}
			callers.Go(func() {
				time.Sleep(req.at + time.Duration(first)) // keeps a flood in order
				for i := first; i == first || i < len(s.requests) && s.requests[i].inTurn; i++ {
					r.do(t.Context(), transport, i)
				}
			})
		}
		callers.Wait()
	})
	return r
}

// patience ends a request that would otherwise wait for good.
const patience = 24 * time.Hour

func (r *run) do(ctx context.Context, transport http.RoundTripper, index int) {
	o := &r.outcomes[index]
	o.request, o.began = r.requests[index], time.Since(r.start)
	if r.allEndAt > 0 {
		o.deadline = r.allEndAt - o.began
	}
	ctx, cancel := context.WithTimeout(context.WithValue(ctx, indexKey{}, index), cmp.Or(o.deadline, patience))
	defer cancel()
	if o.deadline == 0 {
		ctx = endless{ctx}
	}
	url := "http://127.0.0.1/v1/" + o.collection
	if o.method != http.MethodPost {
		url += fmt.Sprintf("/0717-%08d", o.object)
	}
	req, err := http.NewRequestWithContext(ctx, o.method, url, nil)
	if err == nil {
		var resp *http.Response
		if resp, err = transport.RoundTrip(req); err == nil {
			o.status, err = resp.StatusCode, resp.Body.Close()
		}
	}
	o.ended, o.err = time.Since(r.start), err
}

// endless is a context that names no deadline.
type endless struct{ context.Context }

func (endless) Deadline() (time.Time, bool) { return time.Time{}, false }

func (r *run) matching(match func(outcome) bool) []outcome {
	return slices.DeleteFunc(slices.Clone(r.outcomes), func(o outcome) bool { return !match(o) })
}

func healthy(o outcome) bool { return !o.doomed }
func doomed(o outcome) bool  { return o.doomed }
func all(outcome) bool       { return true }

func on(routes ...route) func(outcome) bool {
	return func(o outcome) bool { return slices.Contains(routes, o.route) }
}

// harmed counts the healthy requests that failed.
func (r *run) harmed() int {
	return len(r.matching(func(o outcome) bool { return healthy(o) && o.failed() }))
}

// took returns a quantile of the time that the matching requests took.
func (r *run) took(quantile float64, match func(outcome) bool) time.Duration {
	var times []time.Duration
	for _, o := range r.matching(match) {
		times = append(times, o.ended-o.began)
	}
	slices.Sort(times)
	return times[int(quantile*float64(len(times)-1))]
}

// end returns when the last of the matching requests ended.
func (r *run) end(match func(outcome) bool) (last time.Duration) {
	for _, o := range r.matching(match) {
		last = max(last, o.ended)
	}
	return last
}

func (r *run) count(match func(call) bool) (n int) {
	for _, c := range r.calls {
		if match(c) {
			n++
		}
	}
	return n
}

func (r *run) refusals() int {
	return r.count(func(c call) bool { return c.status == http.StatusTooManyRequests })
}

func atMost[T cmp.Ordered](t *testing.T, what string, got, most T) {
	t.Helper()
	t.Logf("%s: %v", what, got)
	if got > most {
		t.Errorf("%s: got %v, want at most %v", what, got, most)
	}
}

// wantStatus wants each of the matching requests to have got that response.
func (r *run) wantStatus(t *testing.T, match func(outcome) bool, status int) {
	t.Helper()
	for _, o := range r.matching(match) {
		if o.status != status {
			t.Fatalf("got %+v, want status %d", o, status)
		}
	}
}
