package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"sync"
	"time"
)

// A realShape is a flood of reads through a real proxy, on the real clock.
type realShape struct {
	name   string
	target target
	proxy  proxy
	// The proxy lets atOnce calls through at the start, and then rate a second.
	atOnce, rate int
}

// backendLatency is how long the API behind a proxy takes over a call.
const backendLatency = 200 * time.Millisecond

func realShapes() []realShape {
	const connections = 10
	limitReq := func(rate, burst int, status string) proxy {
		limit := "limit_req zone=z"
		if burst > 0 {
			limit += fmt.Sprintf(" burst=%d nodelay", burst)
		}
		return nginx(fmt.Sprintf("limit_req_zone $binary_remote_addr zone=z:1m rate=%dr/s", rate), limit+"; limit_req_status "+status)
	}
	limitConn := func(status string) proxy {
		return nginx("limit_conn_zone $binary_remote_addr zone=z:1m", fmt.Sprintf("limit_conn z %d; limit_conn_status %s", connections, status))
	}
	const connectionRate = int(connections * time.Second / backendLatency)
	return []realShape{
		{"nginx `limit_req`, 50/s, burst 50, 429", within(1.05), limitReq(50, 50, "429"), 51, 50},
		{"nginx `limit_req`, 50/s, burst 50, its default bare 503", within(1.30), limitReq(50, 50, "503"), 51, 50},
		{"nginx `limit_req`, 20/s, no burst, 429", within(1.15), limitReq(20, 0, "429"), 1, 20},
		{"nginx `limit_req`, 20/s, no burst, bare 503", within(1.30), limitReq(20, 0, "503"), 1, 20},
		{"nginx `limit_conn`, 10 at once, 429", within(1.10), limitConn("429"), connections, connectionRate},
		{"nginx `limit_conn`, 10 at once, bare 503", within(1.30), limitConn("503"), connections, connectionRate},
		// The quota's target wherever refusals use up the limit.
		{"HAProxy, 50 in a sliding second, 429", within(1.15), haproxy(50), 50, 50},
	}
}

// run floods a new proxy with as many reads as it lets through in that long.
func (s realShape) run(ctx context.Context, length time.Duration) (result, error) {
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		time.Sleep(backendLatency)
		_, _ = io.WriteString(w, "{}")
	}))
	defer backend.Close()
	dir, err := os.MkdirTemp("", "sluice-limits")
	if err != nil {
		return result{}, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	address, stop, err := s.proxy.start(ctx, dir, backend.Listener.Addr().String())
	if err != nil {
		return result{}, err
	}
	defer stop()

	transport := &http.Transport{MaxIdleConnsPerHost: maxInFlight}
	defer transport.CloseIdleConnections()
	const grace = 40 * time.Second
	to := api{url: "http://" + address, transport: transport, floor: length + backendLatency, patience: length + grace}
	return flood(read, s.atOnce+int(length.Seconds())*s.rate).play(ctx, to, sluice), ctx.Err()
}

// runReal runs the shapes side by side. Together they make about 300 calls a
// second, which leaves two cores nearly idle.
func runReal(ctx context.Context, shapes []realShape, runs int, length time.Duration) ([]line, error) {
	for _, s := range shapes {
		if _, err := s.proxy.find(); err != nil {
			return nil, err
		}
	}
	lines, errs := make([]line, len(shapes)), make([]error, len(shapes))
	var running sync.WaitGroup
	for i, s := range shapes {
		lines[i] = line{name: s.name, target: s.target, results: make([]result, runs)}
		running.Go(func() {
			for run := 0; run < runs && errs[i] == nil; run++ {
				lines[i].results[run], errs[i] = s.run(ctx, length)
			}
		})
		const stagger = 300 * time.Millisecond // keeps the floods from being submitted at one instant
		time.Sleep(stagger)
	}
	running.Wait()
	return lines, errors.Join(errs...)
}
