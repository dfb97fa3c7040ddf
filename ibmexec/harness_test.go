package ibmexec_test

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"
	"github.com/google/uuid"
	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/goleak"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// All of these are reached in memory.
const (
	iamURL     = "http://127.0.0.1:1"
	vpcURL     = "http://127.0.0.1:2/v1"
	catalogURL = "http://127.0.0.1:3/api/v1"
	managerURL = "http://127.0.0.1:4"
	privateURL = "http://127.0.0.1:5/v1" // the VPC API again
	vpcQuery   = "?generation=2&version=2026-08-18"

	vpcKey, cloudKey = "secret-vpc-key", "secret-cloud-key"

	ms = time.Millisecond
)

// cloud is a simulator with a Client in front of it, in virtual time.
type cloud struct {
	*testing.T
	sim      *ibmsim.Sim
	sys      *actors.System
	registry *prometheus.Registry
	client   *ibmexec.Client
	// intercept, if it is set and returns a response, answers in the simulator's place.
	intercept func(*http.Request) *http.Response

	mu    sync.Mutex
	calls []ibmsim.Call // that have reached the simulator through Base
}

func inCloud(t *testing.T, simCfg ibmsim.Config, cfg ibmexec.Config, test func(*cloud)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		c := &cloud{T: t, registry: prometheus.NewPedanticRegistry()}
		simCfg.Identities = map[string]string{"vpc": vpcKey, "cloud": cloudKey}
		simCfg.Observe = func(call ibmsim.Call) {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.calls = append(c.calls, call)
		}
		c.sim = must(ibmsim.New(simCfg))
		c.sys = must(actors.NewSystem(actors.Config{Registerer: c.registry}))
		defer func() {
			ctx, cancel := context.WithTimeout(context.Background(), time.Hour)
			defer cancel()
			want(t, "closing", c.sys.Close(ctx), nil)
		}()
		cfg.VPCURL, cfg.CatalogURL, cfg.Base = vpcURL, catalogURL, c
		c.client = must(ibmexec.New(c.sys, cfg))
		test(c)
	})
}

// RoundTrip makes a cloud the Base of its Client.
func (c *cloud) RoundTrip(req *http.Request) (*http.Response, error) {
	if c.intercept != nil {
		if resp := c.intercept(req); resp != nil {
			return resp, nil
		}
	}
	return c.sim.Transport().RoundTrip(req)
}

func respond(status int, body string, headers ...string) *http.Response {
	resp := &http.Response{StatusCode: status, Header: http.Header{"Content-Type": {"application/json"}}, Body: io.NopCloser(strings.NewReader(body)), ContentLength: -1}
	for i := 0; i < len(headers); i += 2 {
		resp.Header.Set(headers[i], headers[i+1])
	}
	return resp
}

// drain returns the calls since it was last called.
func (c *cloud) drain() []ibmsim.Call {
	c.mu.Lock()
	defer c.mu.Unlock()
	calls := c.calls
	c.calls = nil
	return calls
}

func (c *cloud) wantCalls(what string, least, most int) {
	c.Helper()
	if calls := c.drain(); len(calls) < least || len(calls) > most {
		c.Errorf("%s: got %d calls, want %d to %d: %v", what, len(calls), least, most, tally(calls))
	}
}

// metric sums the series of a counter that have all the given label values.
func (c *cloud) metric(name string, labelValues ...string) (sum float64) {
	for _, family := range must(c.registry.Gather()) {
		for _, m := range family.GetMetric() {
			matched := 0
			for _, label := range m.GetLabel() {
				if slices.Contains(labelValues, label.GetValue()) {
					matched++
				}
			}
			if family.GetName() == "sluice_"+name && matched == len(labelValues) {
				sum += m.GetCounter().GetValue()
			}
		}
	}
	return sum
}

func tally(calls []ibmsim.Call) map[string]int {
	counts := map[string]int{}
	for _, call := range calls {
		counts[fmt.Sprint(call.Operation, " ", call.Status)]++
	}
	return counts
}

func iam(key string) *core.IamAuthenticator { return &core.IamAuthenticator{ApiKey: key, URL: iamURL} }

// service calls as a generated SDK does.
type service struct {
	*core.BaseService
	ctx context.Context
}

func newService(ctx context.Context, url string, authenticator core.Authenticator) service {
	return service{must(core.NewBaseService(&core.ServiceOptions{URL: url, Authenticator: authenticator})), ctx}
}

func (c *cloud) attach(url string, authenticator core.Authenticator) service {
	s := newService(c.Context(), url, authenticator)
	want(c.T, "attaching", c.client.Attach(s.BaseService), nil)
	return s
}

// direct returns a service that calls behind the Client's back. It needs NoAuth.
func (c *cloud) direct() service {
	s := newService(c.Context(), vpcURL, &core.NoAuthAuthenticator{})
	s.SetHTTPClient(&http.Client{Transport: c.sim.Transport()})
	return s
}

// answer has the fields of a response that the tests read.
type answer struct {
	status int
	header http.Header
	err    error

	ID, Name  string
	Instances []struct{ ID, Name string }
}

// do takes headers as pairs of a key and a value.
func (s service) do(method, path, body string, headers ...string) (a answer) {
	if !strings.Contains(path, "?") && strings.HasSuffix(s.Options.URL, "/v1") {
		path += vpcQuery
	}
	req := must(http.NewRequestWithContext(s.ctx, method, s.Options.URL+path, strings.NewReader(body)))
	req.Header.Set("Accept", "application/json")
	req.Header.Set("X-Request-Id", uuid.NewString())
	if body != "" {
		req.Header.Set("Content-Type", cmp.Or(map[string]string{http.MethodPatch: "application/merge-patch+json"}[method], "application/json"))
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header[headers[i]] = []string{headers[i+1]}
	}
	var raw json.RawMessage
	response, err := s.Request(req, &raw)
	_ = json.Unmarshal(raw, &a)
	if a.err = err; response != nil {
		a.status, a.header = response.StatusCode, response.Headers
	}
	return a
}

func (s service) get(path string, headers ...string) answer {
	return s.do(http.MethodGet, path, "", headers...)
}

func (s service) create(name string) answer {
	return s.do(http.MethodPost, "/instances", `{"name":"`+name+`","zone":{"name":"us-south-1"}}`)
}

func (s service) rename(id, name string) answer {
	return s.do(http.MethodPatch, "/instances/"+id, `{"name":"`+name+`"}`)
}

func together(n int, fn func(i int)) {
	var all sync.WaitGroup
	for i := range n {
		all.Go(func() { fn(i) })
	}
	all.Wait()
}

// onFirst gives a fault to the first n calls with that method whose path has that part.
func onFirst(n int64, method, part string, fault ibmsim.Fault) func(*http.Request) ibmsim.Fault {
	var seen atomic.Int64
	return func(r *http.Request) ibmsim.Fault {
		if r.Method == method && strings.Contains(r.URL.Path, part) && seen.Add(1) <= n {
			return fault
		}
		return ibmsim.Fault{}
	}
}

func want[T comparable](t testing.TB, what string, got, wanted T) {
	t.Helper()
	if got != wanted {
		t.Errorf("%s: got %v, want %v", what, got, wanted)
	}
}

func wantContains(t testing.TB, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("got the error %v, want one with %q", err, part)
	}
}
