package ibmsim_test

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	query = "?generation=2&version=2026-08-18"
	grant = "grant_type=urn:ibm:params:oauth:grant-type:apikey&apikey="
)

// caller speaks to a simulator without any of Sluice's client.
type caller struct {
	*testing.T
	sim    *ibmsim.Sim
	token  string
	header http.Header
}

type answer struct {
	code   int
	header http.Header
	body   []byte

	ID, Status  string
	AccessToken string `json:"access_token"`
	Errors      []struct{ Code string }
	Instances   []struct{ Name string }
	Next        struct{ Href string }
}

func withSim(t *testing.T, cfg ibmsim.Config, test func(*caller)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		sim, err := ibmsim.New(cfg)
		if err != nil {
			t.Fatal(err)
		}
		test(&caller{T: t, sim: sim})
	})
}

func (c *caller) call(method, path, body string) (a answer) {
	c.Helper()
	req, err := http.NewRequest(method, "http://127.0.0.1:1"+strings.TrimPrefix(path, "http://127.0.0.1:1"), strings.NewReader(body))
	if err != nil {
		c.Fatal(err)
	}
	req.Header.Set("Authorization", "Bearer "+c.token)
	maps.Copy(req.Header, c.header)
	if method == "PATCH" {
		req.Header.Set("Content-Type", "application/merge-patch+json")
	}
	if path == "/identity/token" {
		req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	resp, err := c.sim.Transport().RoundTrip(req)
	if err != nil {
		c.Fatal(err)
	}
	defer func() { _ = resp.Body.Close() }()
	if a.body, err = io.ReadAll(resp.Body); err == nil && resp.Header.Get("Content-Type") == "application/json" {
		err = json.Unmarshal(a.body, &a)
	}
	if err != nil {
		c.Fatal(err)
	}
	a.code, a.header = resp.StatusCode, resp.Header
	return a
}

func (c *caller) want(code int, method, path, body string) answer {
	c.Helper()
	a := c.call(method, path, body)
	if a.code != code || code >= 400 && strings.HasPrefix(path, "/v1") && len(a.Errors) == 0 {
		c.Fatalf("%s %s: got %+v, want %d", method, path, a, code)
	}
	return a
}

func (c *caller) create(code int, name string) answer {
	c.Helper()
	return c.want(code, "POST", "/v1/instances"+query, fmt.Sprintf(`{"name":%q,"zone":{"name":"us-south-1"}}`, name))
}

func TestACallNeedsALiveTokenAndAVersion(t *testing.T) {
	withSim(t, ibmsim.Config{APIKey: "key"}, func(c *caller) {
		c.want(401, "GET", "/v1/instances"+query, "")
		c.want(400, "POST", "/identity/token", grant+"wrong")
		c.token = c.want(200, "POST", "/identity/token", grant+"key").AccessToken
		c.want(200, "GET", "/v1/instances"+query, "")
		c.want(400, "GET", "/v1/instances", "")
		time.Sleep(time.Hour)
		c.want(401, "GET", "/v1/instances"+query, "")
	})
}

func TestInstancesBootHaveUniqueNamesAndComeInPages(t *testing.T) {
	withSim(t, ibmsim.Config{NoAuth: true, BootTime: time.Minute, PageSize: 2}, func(c *caller) {
		first := c.create(201, "a")
		c.create(400, "a")
		c.create(201, "b")
		c.create(201, "c")
		time.Sleep(time.Minute)
		if later := c.want(200, "GET", "/v1/instances/"+first.ID+query, ""); first.Status != "pending" || later.Status != "running" {
			c.Errorf("it went from %s to %s", first.Status, later.Status)
		}
		page := c.want(200, "GET", "/v1/instances"+query, "")
		last := c.want(200, "GET", page.Next.Href+"&"+query[1:], "")
		if len(page.Instances) != 2 || len(last.Instances) != 1 || last.Next.Href != "" {
			c.Errorf("got the pages %+v and %+v", page, last)
		}
	})
}

func TestARepeatedCreateWithoutANameCountsAsADuplicate(t *testing.T) {
	withSim(t, ibmsim.Config{NoAuth: true}, func(c *caller) {
		for range 2 {
			c.want(201, "POST", "/v1/instances"+query, `{"zone":{"name":"us-south-1"}}`)
		}
		if got := c.sim.Stats().Duplicates; got != 1 {
			c.Errorf("got %d duplicates", got)
		}
	})
}

func TestAWriteLocksTheWholeBalancer(t *testing.T) {
	withSim(t, ibmsim.Config{NoAuth: true, LockTime: time.Minute}, func(c *caller) {
		c.sim.AddLoadBalancer("lb", "a", "b")
		add := func(code int, pool string) answer {
			return c.want(code, "POST", "/v1/load_balancers/lb/pools/"+pool+"/members"+query, `{"port":80,"target":{"address":"192.0.2.1"}}`)
		}
		add(201, "a")
		if code := add(409, "b").Errors[0].Code; code != "load_balancer_update_conflict" {
			c.Errorf("got the code %s", code)
		}
		time.Sleep(time.Minute)
		add(201, "b")
	})
}
