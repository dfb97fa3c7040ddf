package route

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
)

func TestKinds(t *testing.T) {
	const vpc = "?generation=2&version=2026-08-18"
	for request, want := range map[string]Kind{
		"POST /identity/token":                          Token,
		"GET /v1/instance/profiles" + vpc:               SlowRead,
		"GET /v1/regions/us-south/zones" + vpc:          SlowRead,
		"GET /gateway/v1/subnets/a" + vpc:               SlowRead,
		"GET /v1/subnets/a/reserved_ips" + vpc:          Read,
		"HEAD /v1/subnets/a" + vpc:                      Read,
		"GET /images/cat.png":                           Read,
		"GET /v2/resource_groups?name=default":          SlowRead,
		"GET /v2/quota_definitions":                     SlowRead,
		"GET /v2/resource_instances":                    Read,
		"GET /api/v1/entry/pricing":                     Pricing,
		"GET /v1/instances" + vpc:                       ListInstances,
		"GET /v1/instances/a" + vpc:                     GetInstance,
		"GET /v1/instances/a":                           Read,
		"GET /v1/instances/a/initialization" + vpc:      Read,
		"POST /v1/instances":                            CreateInstance,
		"POST /gateway/v1/instances" + vpc:              CreateInstance,
		"POST /another/v1/instances":                    Other,
		"POST /v1/instances/a/actions" + vpc:            ChangeInstance,
		"DELETE /v1/instances/a/../../vpcs/b" + vpc:     Other,
		"PATCH /v1/load_balancers/a/pools/b" + vpc:      ChangeBalancer,
		"PUT /v1/subnets/a/public_gateway" + vpc:        Other,
		"OPTIONS /v1/load_balancers/a/pools/b/?version": Other,
	} {
		method, target, _ := strings.Cut(request, " ")
		u, err := url.Parse(target)
		if got := Of(method, u, "/v1").Kind; got != want || err != nil {
			t.Errorf("%s: got %d (%v), want %d", request, got, err, want)
		}
	}
}

func FuzzRoute(f *testing.F) {
	f.Add("POST", "/v1/instances", "/v1")
	f.Add("DELETE", "/proxy/load_balancers/a%2Fb/pools/p/members/m", "/proxy")
	f.Add("PATCH", "/load_balancers//pools/p", "")
	f.Add("GET", "/api/v1/entry/pricing", "/v1")
	f.Add("GET", "/a/v1/instances/b?generation=2&version=1", "/v1")
	f.Fuzz(func(t *testing.T, method, target, vpcPath string) {
		u, err := url.Parse(target)
		if err != nil {
			t.Skip()
		}
		r, path := Of(method, u, vpcPath), u.EscapedPath()
		reads, ok := method == http.MethodGet || method == http.MethodHead, true
		switch r.Kind {
		case Token:
			ok = strings.HasSuffix(path, TokenPath)
		case Read, SlowRead, Pricing, ListInstances:
			ok = reads
		case GetInstance:
			ok = reads && path == r.List+"/"+r.Instance
		case CreateInstance:
			ok = method == http.MethodPost && strings.HasSuffix(path, "/instances")
		case ChangeInstance:
			ok = !reads && strings.HasPrefix(path+"/", r.List+"/"+r.Instance+"/")
		case ChangeBalancer:
			ok = !reads && strings.HasPrefix(path+"/", r.Balancer+"/") &&
				(r.Pool == "" || strings.Join(append([]string{r.Balancer, "pools", r.Pool}, r.Below...), "/") == path)
		case Other:
			ok = !reads
		}
		if !ok {
			t.Errorf("%s %s has the route %+v", method, path, r)
		}
	})
}
