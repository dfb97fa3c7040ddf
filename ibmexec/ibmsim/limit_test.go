package ibmsim_test

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

const (
	ms   = time.Millisecond
	list = "/v1/instances" + query
)

func TestEachLimitAdmitsWhatItShould(t *testing.T) {
	for name, tc := range map[string]struct {
		limit ibmsim.Limit
		want  []int // of ten calls, every 0.6 s
	}{
		"token bucket":   {ibmsim.Limit{Rate: 5, Burst: 8}, []int{8, 3, 3, 3}},
		"sliding window": {ibmsim.Limit{Rate: 5, Algorithm: ibmsim.SlidingWindow}, []int{5, 0, 5, 0}},
		"fixed window":   {ibmsim.Limit{Rate: 5, Algorithm: ibmsim.FixedWindow}, []int{5, 0, 5, 0}},
		"refusals count": {ibmsim.Limit{Rate: 5, CountRefused: true}, []int{5, 0, 0, 0}},
		"it changes":     {ibmsim.Limit{Rate: 5, Burst: 8, Changes: []ibmsim.Change{{After: 600 * time.Millisecond, Rate: 10}}}, []int{8, 3, 6, 6}},
	} {
		withSim(t, ibmsim.Config{NoAuth: true, Limit: tc.limit}, func(c *caller) {
			got := make([]int, 4)
			for round := range got {
				for range 10 {
					if c.call("GET", "/v1/instances"+query, "").code == 200 {
						got[round]++
					}
				}
				time.Sleep(601 * time.Millisecond)
			}
			if !slices.Equal(got, tc.want) {
				c.Errorf("%s: got %v, want %v", name, got, tc.want)
			}
		})
	}
}

func TestARefusalCarriesItsHint(t *testing.T) {
	for hint, want := range map[ibmsim.Hint]string{
		ibmsim.HintSeconds: "10|", ibmsim.HintDate: "Sat, 01 Jan 2000 00:00:10 GMT|", ibmsim.HintReset: "|946684810", ibmsim.HintNone: "|",
	} {
		withSim(t, ibmsim.Config{NoAuth: true, Limit: ibmsim.Limit{Rate: 0.1, Hint: hint}}, func(c *caller) {
			c.create(201, "a")
			header := c.create(429, "b").header
			if got := header.Get("Retry-After") + "|" + header.Get("X-RateLimit-Reset"); got != want {
				c.Errorf("got %q, want %q", got, want)
			}
		})
	}
}

func TestARefusalCanBeAProxysPage(t *testing.T) {
	for hint, want := range map[ibmsim.Hint]string{ibmsim.HintNone: "", ibmsim.HintSeconds: "1"} {
		withSim(t, ibmsim.Config{NoAuth: true, Limit: ibmsim.Limit{Rate: 1, Status: 503, Hint: hint}}, func(c *caller) {
			c.create(201, "a")
			a := c.call("POST", list, `{"zone":{"name":"us-south-1"}}`)
			if a.code != 503 || a.header.Get("Retry-After") != want || !strings.HasPrefix(string(a.body), "<html>") {
				c.Errorf("got %d %v %s", a.code, a.header, a.body)
			}
			if stats := c.sim.Stats(); stats.Throttled != 1 || stats.Faults != 0 || len(c.sim.Instances()) != 1 {
				c.Errorf("got %+v", stats)
			}
		})
	}
}

func TestACapRefusesOnlyWhileItIsFull(t *testing.T) {
	withSim(t, ibmsim.Config{NoAuth: true, Latency: time.Second, Limit: ibmsim.Limit{Concurrent: 3}}, func(c *caller) {
		for range 2 {
			var calls sync.WaitGroup
			for range 3 {
				calls.Go(func() { c.want(200, "GET", list, "") })
			}
			synctest.Wait()
			c.want(429, "GET", list, "")
			calls.Wait()
		}
	})
}

func TestNoiseRefusesItsShareAtAnyRate(t *testing.T) {
	for _, gap := range []time.Duration{0, time.Minute} {
		withSim(t, ibmsim.Config{NoAuth: true, Limit: ibmsim.Limit{Noise: 0.2}}, func(c *caller) {
			for range 300 {
				c.call("GET", list, "")
				time.Sleep(gap)
			}
			if got := c.sim.Stats().Throttled; got < 40 || got > 80 {
				c.Errorf("every %v: got %d refusals of 300", gap, got)
			}
		})
	}
}

func TestARoutesLimitAndTheHostsAreBothInForce(t *testing.T) {
	withSim(t, ibmsim.Config{
		NoAuth: true, Limit: ibmsim.Limit{Rate: 3},
		RouteLimits: []ibmsim.RouteLimit{{Operations: []string{"create_instance"}, Limit: ibmsim.Limit{Rate: 0.1, Burst: 2}, Name: "creates"}},
	}, func(c *caller) {
		for range 3 {
			c.want(200, "GET", list, "")
		}
		if name := c.create(429, "a").header.Get("X-RateLimit-Resource"); name != "" {
			c.Errorf("the host's refusal names %q", name)
		}
		time.Sleep(time.Second)
		c.create(201, "a") // the host's refusal took nothing from the route
		c.create(201, "b")
		if header := c.create(429, "c").header; header.Get("X-RateLimit-Resource") != "creates" || header.Get("Retry-After") != "10" {
			c.Errorf("the route's refusal has %v", header)
		}
		c.want(200, "GET", list, "") // nor the route's from the host
		c.want(429, "GET", list, "")
	})
}

func TestEachResponseAnnouncesWhatIsLeft(t *testing.T) {
	fixed := func(style ibmsim.Announcement) ibmsim.Limit {
		return ibmsim.Limit{Rate: 0.2, Window: 10 * time.Second, Algorithm: ibmsim.FixedWindow, Announce: style}
	}
	for _, tc := range []struct {
		limit ibmsim.Limit
		want  string // at 0 s, 1.5 s, and 3 s, which is refused
	}{
		{fixed(ibmsim.AnnounceEpoch), "2 1 946684810, 2 0 946684810, 2 0 946684810"},
		{fixed(ibmsim.AnnounceDelta), "2 1 10, 2 0 9, 2 0 7"},
		{fixed(ibmsim.AnnounceFraction), "2 1 946684810.000 10.000, 2 0 946684810.000 8.500, 2 0 946684810.000 7.000"},
		{fixed(ibmsim.AnnounceIETF), `"default";q=2;w=10 "default";r=1;t=10, "default";q=2;w=10 "default";r=0;t=9, "default";q=2;w=10 "default";r=0;t=7`},
		{ibmsim.Limit{Rate: 0.1, Burst: 2, Announce: ibmsim.AnnounceDelta}, "2 1 10, 2 0 19, 2 0 17"},
	} {
		withSim(t, ibmsim.Config{NoAuth: true, Limit: tc.limit}, func(c *caller) {
			var got []string
			for _, code := range []int{200, 200, 429} {
				header := c.want(code, "GET", list, "").header
				var values []string
				for _, name := range []string{"X-RateLimit-Limit", "X-RateLimit-Remaining", "X-RateLimit-Reset", "X-RateLimit-Reset-After", "RateLimit-Policy", "RateLimit"} {
					values = append(values, header.Values(name)...)
				}
				got = append(got, strings.Join(values, " "))
				time.Sleep(1500 * ms)
			}
			if got := strings.Join(got, ", "); got != tc.want {
				c.Errorf("got  %s\nwant %s", got, tc.want)
			}
		})
	}
}

func TestOfTwoLimitsTheTighterIsAnnounced(t *testing.T) {
	withSim(t, ibmsim.Config{
		NoAuth: true, Limit: ibmsim.Limit{Rate: 4, Announce: ibmsim.AnnounceIETF},
		RouteLimits: []ibmsim.RouteLimit{{Operations: []string{"create_instance"}, Limit: ibmsim.Limit{Rate: 3, Announce: ibmsim.AnnounceIETF}, Name: "creates"}},
	}, func(c *caller) {
		first := c.create(201, "a").header.Get("RateLimit")
		c.want(200, "GET", list, "")
		c.want(200, "GET", list, "")
		if got := fmt.Sprint(first, " ", c.create(201, "b").header.Get("RateLimit")); got != `"creates";r=2;t=1 "default";r=0;t=1` {
			c.Errorf("got %s", got)
		}
	})
}

func TestABadConfigIsNamed(t *testing.T) {
	creates := []string{"create_instance"}
	for cause, cfg := range map[string]ibmsim.Config{
		"Limit.Status":              {Limit: ibmsim.Limit{Status: 200}},
		"Limit.Noise":               {Limit: ibmsim.Limit{Noise: 1}},
		"Limit.Concurrent":          {Limit: ibmsim.Limit{Concurrent: -1}},
		"Limit.Announce":            {Limit: ibmsim.Limit{Announce: ibmsim.AnnounceDelta}},
		"Spread":                    {Spread: -1},
		`Latencies["get_pricing"]`:  {Latencies: map[string]time.Duration{"get_pricing": -1}},
		`"get_prices"`:              {Latencies: map[string]time.Duration{"get_prices": 1}},
		`"create"`:                  {RouteLimits: []ibmsim.RouteLimit{{Operations: []string{"create"}}}},
		"RouteLimits[0].Operations": {RouteLimits: []ibmsim.RouteLimit{{}}},
		"RouteLimits[0].Name":       {RouteLimits: []ibmsim.RouteLimit{{Operations: creates, Name: "a\nb"}}},
		"RouteLimits[0].Limit.Rate": {RouteLimits: []ibmsim.RouteLimit{{Operations: creates, Limit: ibmsim.Limit{Rate: -1}}}},
	} {
		if _, err := ibmsim.New(cfg); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: got %v", cause, err)
		}
	}
}
