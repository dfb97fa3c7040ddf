package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// A route is a method and a path, and the simulator's name for them.
type route struct{ method, path, operation string }

var (
	create = route{http.MethodPost, "/v1/instances", "create_instance"}
	read   = route{http.MethodGet, "/api/v1/{id}/pricing", "get_pricing"}
)

// A stream is a number of requests to one route. They are made at once, unless
// there is an interval between them.
type stream struct {
	route
	requests int
	interval time.Duration
}

// traffic is what the callers do, whichever client they have.
type traffic struct {
	streams []stream
	// If pause is not 0, the streams are played in waves, with that long a
	// silence after each.
	pause time.Duration
}

func flood(r route, requests int) traffic {
	return traffic{streams: []stream{{route: r, requests: requests}}}
}

// A client has two waves to learn from, and is timed on the slowest of the rest.
const waves, untimedWaves = 5, 2

// result is what came of playing some traffic once.
type result struct {
	requests, failed int
	firstError       error
	refusals         int
	doneTwice        int
	overFloor        float64
	medianRead       time.Duration
}

// An api is where traffic goes.
type api struct {
	url       string
	transport http.RoundTripper
	// floor is the least time in which a wave can be done, and patience the
	// time after which what is left of it has failed.
	floor, patience time.Duration
}

// play sends the traffic to the API through a new client.
func (tr traffic) play(ctx context.Context, to api, newClient client) result {
	meter := &meter{next: to.transport, served: map[string]bool{}}
	transport, closeClient := newClient(meter)
	defer closeClient()
	callers := &callers{client: &http.Client{Transport: transport}, api: to}

	if tr.pause > 0 {
		for range untimedWaves {
			callers.wave(ctx, tr.streams)
			time.Sleep(tr.pause)
		}
	}
	slowest := callers.wave(ctx, tr.streams)
	for wave := untimedWaves + 1; tr.pause > 0 && wave < waves; wave++ {
		time.Sleep(tr.pause)
		slowest = max(slowest, callers.wave(ctx, tr.streams))
	}

	meter.mu.Lock()
	defer meter.mu.Unlock()
	return result{
		requests: callers.requests, failed: callers.failed, firstError: callers.firstError,
		refusals: meter.refusals, doneTwice: meter.doneTwice,
		overFloor: float64(slowest) / float64(to.floor), medianRead: median(callers.reads),
	}
}

// callers make each request on a goroutine of its own.
type callers struct {
	client   *http.Client
	api      api
	requests int

	mu         sync.Mutex
	failed     int
	firstError error
	reads      []time.Duration
}

// wave plays the streams side by side, and returns how long they took.
func (c *callers) wave(ctx context.Context, streams []stream) time.Duration {
	ctx, cancel := context.WithTimeout(ctx, c.api.patience)
	defer cancel()
	started := time.Now()
	var running sync.WaitGroup
	longest := slices.MaxFunc(streams, func(a, b stream) int { return a.requests - b.requests })
	for i := range longest.requests {
		for _, s := range streams {
			if i >= s.requests {
				continue
			}
			c.requests++
			id := strconv.Itoa(c.requests)
			running.Go(func() {
				time.Sleep(time.Duration(i) * s.interval)
				made := time.Now()
				err := c.call(ctx, s.route, id)
				c.record(s.route, time.Since(made), err)
			})
		}
	}
	running.Wait()
	return time.Since(started)
}

// call puts the id in the query, so that no two reads can be shared.
func (c *callers) call(ctx context.Context, r route, id string) error {
	var body io.Reader
	if r == create {
		body = strings.NewReader(`{"name":"node-` + id + `","zone":{"name":"us-south-1"}}`)
	}
	url := c.api.url + strings.Replace(r.path, "{id}", id, 1) + "?generation=2&version=2026-08-18&request=" + id
	req, err := http.NewRequestWithContext(context.WithValue(ctx, routeKey{}, r), r.method, url, body)
	if err != nil {
		return err
	}
	resp, err := c.client.Do(req)
	if err != nil {
		return err
	}
	defer discard(resp)
	if !succeeded(resp) {
		return fmt.Errorf("%s %s: %s", r.method, r.path, resp.Status)
	}
	_, err = io.Copy(io.Discard, resp.Body)
	return err
}

// routeKey finds the route in a request's context, for the peers that are told it.
type routeKey struct{}

func (c *callers) record(r route, took time.Duration, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil {
		c.failed++
		c.firstError = cmp.Or(c.firstError, err)
	}
	if r == read {
		c.reads = append(c.reads, took)
	}
}

// meter sits below a client, and counts what the API answers.
type meter struct {
	next http.RoundTripper

	mu                  sync.Mutex
	served              map[string]bool
	refusals, doneTwice int
}

func (m *meter) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := m.next.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case refused(resp):
		m.refusals++
	case m.served[req.URL.RawQuery]:
		m.doneTwice++
	case succeeded(resp):
		m.served[req.URL.RawQuery] = true
	}
	return resp, nil
}

func succeeded(resp *http.Response) bool { return resp.StatusCode < http.StatusMultipleChoices }

// refused holds because no API here answers 503 for any reason but its limit.
func refused(resp *http.Response) bool {
	return resp.StatusCode == http.StatusTooManyRequests || resp.StatusCode == http.StatusServiceUnavailable
}

// discard frees the connection of a response.
func discard(resp *http.Response) {
	_, _ = io.Copy(io.Discard, resp.Body)
	_ = resp.Body.Close()
}

// median returns the zero value if there are no values.
func median[T cmp.Ordered](values []T) (middle T) {
	if len(values) == 0 {
		return middle
	}
	return slices.Sorted(slices.Values(values))[len(values)/2]
}
