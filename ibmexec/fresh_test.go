package ibmexec_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"

	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

var (
	bothOn = ibmexec.Config{FreshFor: 30 * time.Second, InstancesFreshFor: 10 * time.Second}
	noAuth = &core.NoAuthAuthenticator{}
)

func TestWhatChangesSlowlyIsReadOnceWhileItIsFresh(t *testing.T) {
	reads := map[string][]string{
		vpcURL:     {"/instance/profiles", "/subnets", "/subnets/a", "/vpcs/a", "/images/a", "/regions/us-south/zones"},
		managerURL: {"/v2/resource_groups?name=default", "/v2/quota_definitions"},
		catalogURL: {"/entry/pricing"},
	}
	for cfg, calls := range map[*ibmexec.Config]int{{}: 9, {InstancesFreshFor: time.Hour}: 9, &bothOn: 0} {
		inCloud(t, ibmsim.Config{NoAuth: true}, *cfg, func(c *cloud) {
			readAll := func() {
				for url, paths := range reads {
					for _, path := range paths {
						want(t, path, c.attach(url, noAuth).get(path).err, nil)
					}
				}
			}
			readAll()
			s := c.attach(vpcURL, noAuth)
			s.rename(s.create("a").ID, "b")
			c.drain()
			time.Sleep(29 * time.Second)
			readAll()
			c.wantCalls("while they are fresh", calls, calls)
			want(t, "hits", c.metric("http_fresh_reads_total", "hit"), float64(9-calls))
			time.Sleep(time.Second)
			readAll()
			c.wantCalls("once they are not", 9, 9)
		})
	}
}

func TestMemoryAnswersNoReadOnOtherTerms(t *testing.T) {
	for _, kind := range []string{"/subnets/", "/instances/", "/instances"} {
		inCloud(t, ibmsim.Config{}, bothOn, func(c *cloud) {
			s, other, path := c.attach(vpcURL, iam(vpcKey)), c.attach(vpcURL, iam(cloudKey)), kind
			if id := other.create("a").ID; strings.HasSuffix(kind, "/") {
				path += id
			}
			s.get(path)
			c.drain()
			for what, read := range map[string]func() answer{
				"another identity": func() answer { return other.get(path) },
				"another version":  func() answer { return s.get(path + "?generation=2&version=2026-05-01") },
				"no-cache":         func() answer { return s.get(path, "cache-control", "no-cache") },
				"a condition":      func() answer { return s.get(path, "If-None-Match", `"x"`) },
			} {
				want(t, what, read().err, nil)
				c.wantCalls(kind+" with "+what, 1, 1)
			}
			c.attach(vpcURL, iam(vpcKey)).get(path)
			c.wantCalls(kind+" on the same terms", 0, 0)
		})
	}
}

func TestMemoryKeepsNoError(t *testing.T) {
	for _, path := range []string{"/subnets/a", "/instances/a", "/instances"} {
		for status, body := range map[int]string{404: "{}", 403: "{}", 501: "{}", 200: "<html>Sign in</html>"} {
			inCloud(t, ibmsim.Config{}, bothOn, func(c *cloud) {
				s := c.attach(vpcURL, noAuth)
				c.intercept = func(*http.Request) *http.Response { return respond(status, body) }
				want(t, "status", s.get(path).status, status)
				c.intercept = func(*http.Request) *http.Response { return respond(http.StatusOK, `{"name":"mended"}`) }
				want(t, fmt.Sprint(path, " after a ", status), s.get(path).Name, "mended")
			})
		}
	}
}

func TestAWriteEndsWhatItMayHaveChangedOnEveryHostAndIdentity(t *testing.T) {
	for write, outdated := range map[string]string{
		"PATCH /subnets/a":                   "/subnets/a /instances/a /instances/b /instances",
		"PATCH /volumes/v":                   "/subnets/a /instances/a /instances/b /instances",
		"POST /instances/A/actions":          "/instances/a /instances",
		"DELETE /instances/%61":              "/instances/a /instances",
		"POST /instances":                    "/instances",
		"PATCH /load_balancers/lb/pools/web": "",
	} {
		inCloud(t, ibmsim.Config{}, bothOn, func(c *cloud) {
			version := "old"
			c.intercept = func(*http.Request) *http.Response { return respond(http.StatusOK, `{"name":"`+version+`"}`) }
			s, paths := c.attach(vpcURL, noAuth), []string{"/subnets/a", "/instances/a", "/instances/b", "/instances"}
			for _, path := range paths {
				s.get(path)
			}
			method, target, _ := strings.Cut(write, " ")
			c.attach(privateURL, &core.BearerTokenAuthenticator{BearerToken: "other"}).do(method, target, "{}")
			version = "new"
			var got []string
			for _, path := range paths {
				if s.get(path).Name == "new" {
					got = append(got, path)
				}
			}
			want(t, "read again after "+write, strings.Join(got, " "), outdated)
		})
	}
}

func TestNothingIsKeptWhileAWriteInDoubtMayStillLand(t *testing.T) {
	inCloud(t, ibmsim.Config{NoAuth: true}, bothOn, func(c *cloud) {
		s := c.attach(vpcURL, noAuth)
		id := s.create("before").ID
		c.intercept = func(r *http.Request) *http.Response {
			return map[string]*http.Response{http.MethodPost: respond(http.StatusGatewayTimeout, "")}[r.Method]
		}
		want(t, "status", s.do(http.MethodPost, "/instances/"+id+"/actions", "{}").status, http.StatusGatewayTimeout)
		want(t, "at first", s.get("/instances/"+id).Name, "before")
		time.Sleep(3 * time.Second)
		c.direct().rename(id, "after") // as the write would, late
		want(t, "once it has landed", s.get("/instances/"+id).Name, "after")
	})
}
