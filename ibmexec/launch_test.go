package ibmexec_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/internal/long"
)

// launch makes the provider's calls for one node, on services built as it builds them.
func (c *cloud) launch(vpc service, name string) {
	manager := func() service { return c.attach(managerURL, iam(cloudKey)) }
	for _, read := range []answer{
		vpc.get("/instance/profiles"), vpc.get("/subnets/a"), manager().get("/v2/resource_groups"),
		vpc.get("/vpcs/a"), manager().get("/v2/resource_groups"), vpc.get("/instance/profiles"),
	} {
		want(c.T, "a read", read.err, nil)
	}
	id := vpc.create(name).ID
	want(c.T, "tagging", vpc.rename(id, name+"-tagged").err, nil)
	want(c.T, "quotas", manager().get("/v2/quota_definitions").err, nil)

	var list io.ReadCloser // a hundred callers would take seconds to decode it
	must(vpc.Request(must(http.NewRequestWithContext(vpc.ctx, http.MethodGet, vpcURL+"/instances"+vpcQuery+"&limit=100", nil)), &list))
	defer func() { _ = list.Close() }()
	want(c.T, "the list shows its writes", bytes.Contains(must(io.ReadAll(list)), []byte(`"`+name+`-tagged"`)), true)
}

func TestALaunchTakesLittleMoreThanItsTwoWrites(t *testing.T) {
	const nodes = 100
	for name, tc := range map[string]struct {
		limit        ibmsim.Limit
		read, create time.Duration
		apart        time.Duration
	}{
		"as the provider":     {ibmsim.Limit{Rate: 20}, 150 * ms, 2 * time.Second, 0},
		"fast calls":          {ibmsim.Limit{Rate: 20}, 20 * ms, 20 * ms, 0},
		"instant calls":       {ibmsim.Limit{Rate: 20}, 0, 0, 0},
		"a window, no hint":   {ibmsim.Limit{Rate: 20, Algorithm: ibmsim.FixedWindow, Hint: ibmsim.HintNone}, 150 * ms, 2 * time.Second, 0},
		"nodes 150 ms apart":  {ibmsim.Limit{Rate: 20}, 150 * ms, 2 * time.Second, 150 * ms},
		"fast and apart":      {ibmsim.Limit{Rate: 20}, 20 * ms, 20 * ms, 150 * ms},
		"an API of no limits": {ibmsim.Limit{}, 150 * ms, 2 * time.Second, 0},
	} {
		t.Run(name, func(t *testing.T) {
			if !long.Enabled && name != "as the provider" {
				t.Skip("it needs the tag long")
			}
			simCfg := ibmsim.Config{Limit: tc.limit, Latency: tc.read, Jitter: 0.3, Latencies: map[string]time.Duration{"create_instance": tc.create}}
			inCloud(t, simCfg, bothOn, func(c *cloud) {
				start, vpc := time.Now(), c.attach(vpcURL, iam(vpcKey))
				together(nodes, func(i int) {
					time.Sleep(time.Duration(i) * tc.apart)
					c.launch(vpc, fmt.Sprint("node-", i))
				})
				t.Logf("%.2f calls a node in %v: %v", float64(len(c.calls))/nodes, time.Since(start), tally(c.calls))
				c.wantCalls("a launch, with refusals and tokens", 2*nodes, 2.75*nodes)
			})
		})
	}
}

func TestALoneLaunchWaitsForNoOtherList(t *testing.T) {
	inCloud(t, ibmsim.Config{NoAuth: true, Latency: 130 * ms}, bothOn, func(c *cloud) {
		s := c.attach(vpcURL, noAuth)
		for i := range 5 {
			s.rename(s.create(fmt.Sprint("node-", i)).ID, fmt.Sprint("tagged-", i))
			start := time.Now()
			want(t, "instances", len(s.get("/instances").Instances), i+1)
			want(t, "time", time.Since(start), 130*ms)
		}
	})
}
