package main

import (
	"net/http"
	"time"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

const ms = time.Millisecond

// A shape is a limit of the simulator, and some traffic to meet it.
type shape struct {
	name    string
	target  target
	traffic traffic
	cloud   ibmsim.Config
}

// shapes differ in rate and latency, as APIs do, so that no one setting of a
// peer is right for all by accident.
func shapes() []shape {
	limited := func(latency time.Duration, limit ibmsim.Limit) ibmsim.Config {
		return ibmsim.Config{Limit: limit, Latency: latency}
	}
	wavesAfter := func(pause time.Duration) traffic {
		return traffic{streams: flood(create, 100).streams, pause: pause}
	}
	const unavailable, noHint = http.StatusServiceUnavailable, ibmsim.HintNone
	announced := target{overFloor: 1.05, refusals: 5}
	return []shape{
		{"Steady 20/s, burst 40, `Retry-After`", within(1.05), flood(create, 1000), limited(250*ms, ibmsim.Limit{Rate: 20, Burst: 40})},
		{"Steady 20/s, burst 40, no hint", within(1.05), flood(create, 1000), limited(250*ms, ibmsim.Limit{Rate: 20, Burst: 40, Hint: noHint})},
		{"Steady 200/s, burst 200, calls of 0.4 s", within(1.05), flood(read, 6000), limited(400*ms, ibmsim.Limit{Rate: 200, Burst: 200})},
		{"Steady 3/s, burst 10, no hint", within(1.05), flood(create, 300), limited(100*ms, ibmsim.Limit{Rate: 3, Burst: 10, Hint: noHint})},
		{"A bare 503 at 50/s", within(1.30), flood(read, 1500), limited(200*ms, ibmsim.Limit{Rate: 50, Burst: 50, Status: unavailable, Hint: noHint})},
		{"No burst at 10/s", within(1.15), flood(read, 500), limited(200*ms, ibmsim.Limit{Rate: 10, Burst: 1, Hint: noHint})},
		{"503 with `Retry-After` at 30/s", within(1.05), flood(read, 1500), limited(150*ms, ibmsim.Limit{Rate: 30, Burst: 60, Status: unavailable})},
		{"Creates at 2/s and reads at 100/s", target{overFloor: 1.15, medianRead: 300 * ms},
			traffic{streams: []stream{{create, 120, 0}, {read, 1000, 50 * ms}}},
			ibmsim.Config{Latency: 140 * ms, RouteLimits: []ibmsim.RouteLimit{
				{Operations: []string{create.operation}, Limit: ibmsim.Limit{Rate: 2, Burst: 4}},
				{Operations: []string{read.operation}, Limit: ibmsim.Limit{Rate: 100, Burst: 100}},
			}}},
		{"Six routes under one limit of 30/s", within(1.05), sixRoutes(220), limited(250*ms, ibmsim.Limit{Rate: 30, Burst: 60})},
		{"Six routes, with refusals that take 1 ms", target{overFloor: 1.02, refusals: 14}, sixRoutes(220),
			ibmsim.Config{Limit: ibmsim.Limit{Rate: 30, Burst: 60}, Latency: 250 * ms, RefusalLatency: ms}},
		{"25 calls at once, varied latency", within(1.15), flood(read, 2500),
			ibmsim.Config{Limit: ibmsim.Limit{Concurrent: 25, Hint: noHint}, Latency: 400 * ms, Spread: 0.5}},
		{"5 calls at once, varied latency, `Retry-After`", within(1.15), flood(create, 800),
			ibmsim.Config{Limit: ibmsim.Limit{Concurrent: 5}, Latency: 300 * ms, Spread: 0.5}},
		{"Announced: 200 in each 10 s", announced, flood(read, 1100),
			limited(250*ms, ibmsim.Limit{Rate: 20, Algorithm: ibmsim.FixedWindow, Window: 10 * time.Second, Announce: ibmsim.AnnounceEpoch})},
		{"Announced: 40/s, burst 80", announced, flood(read, 2000), limited(250*ms, ibmsim.Limit{Rate: 40, Burst: 80, Announce: ibmsim.AnnounceIETF})},
		{"2% of calls get 429 at any rate", within(2.5), flood(create, 1000), limited(250*ms, ibmsim.Limit{Noise: 0.02, Hint: noHint})},
		{"First use: 30 calls within the burst", within(2.5), flood(create, 30), limited(250*ms, ibmsim.Limit{Rate: 20, Burst: 40})},
		{"First use: 100 calls of 3 s, no limit", within(1.35), flood(create, 100), limited(3*time.Second, ibmsim.Limit{})},
		{"First use: 120 calls at 20/s, burst 40", within(1.15), flood(create, 120), limited(250*ms, ibmsim.Limit{Rate: 20, Burst: 40})},
		{"Waves of 100 at 20/s, burst 60, 1 minute apart", within(1.2), wavesAfter(time.Minute), limited(250*ms, ibmsim.Limit{Rate: 20, Burst: 60})},
		{"Waves of 100 at 20/s, burst 60, 15 minutes apart", within(1.2), wavesAfter(15 * time.Minute), limited(250*ms, ibmsim.Limit{Rate: 20, Burst: 60})},
	}
}

// The simulator of every shape has this load balancer, with this pool.
const balancerID, poolID = "lb-1", "pool-1"

func sixRoutes(requestsEach int) (tr traffic) {
	const balancer = "/v1/load_balancers/" + balancerID
	for _, r := range []route{
		create, read,
		{http.MethodGet, balancer, "get_load_balancer"},
		{http.MethodGet, balancer + "/pools", "list_load_balancer_pools"},
		{http.MethodGet, balancer + "/pools/" + poolID, "get_load_balancer_pool"},
		{http.MethodGet, balancer + "/pools/" + poolID + "/members", "list_load_balancer_pool_members"},
	} {
		tr.streams = append(tr.streams, stream{route: r, requests: requestsEach})
	}
	return tr
}
