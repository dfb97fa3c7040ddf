package ibmexec

import (
	"net/http"
	"slices"
	"strings"
)

// route is what a method and a path mean. Its strings stay URL-escaped.
type route struct {
	kind routeKind
	// For routeBalancer: the path of the load balancer, and as far as the path
	// goes, the id of the pool and what follows it.
	balancer, pool string
	below          []string
}

type routeKind int

const (
	routeOther    routeKind = iota
	routeRead               // a GET or HEAD
	routePricing            // GET /{id}/pricing
	routeCreate             // POST /instances
	routeBalancer           // a write to /load_balancers/{id} or below
)

// routeOf recognises the VPC API under /v1, at the root, or under vpcPath.
func routeOf(method, escapedPath, vpcPath string) route {
	switch method {
	case http.MethodGet, http.MethodHead:
		if strings.HasSuffix(escapedPath, "/pricing") {
			return route{kind: routePricing}
		}
		return route{kind: routeRead}
	case http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete:
	default:
		return route{}
	}

	for _, base := range [...]string{vpcPath, "/v1", ""} {
		rest, under := strings.CutPrefix(escapedPath, base+"/")
		parts := strings.Split(rest, "/")
		switch {
		case !under || slices.Contains(parts, ""):
		case rest == "instances" && method == http.MethodPost:
			return route{kind: routeCreate}
		case len(parts) >= 2 && parts[0] == "load_balancers":
			r := route{kind: routeBalancer, balancer: base + "/load_balancers/" + parts[1]}
			if len(parts) >= 4 && parts[2] == "pools" {
				r.pool, r.below = parts[3], parts[4:]
			}
			return r
		}
	}
	return route{}
}

func (c *Client) routeOf(req *request) route {
	vpcPath := "/v1"
	if c.vpc != nil {
		vpcPath = c.vpc.EscapedPath()
	}
	return routeOf(req.method, req.url.EscapedPath(), vpcPath)
}
