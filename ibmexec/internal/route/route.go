// Package route says what a method and a URL mean to IBM Cloud.
package route

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// Route is the meaning of a request. Its strings stay URL-escaped.
type Route struct {
	Kind Kind
	// For GetInstance and ChangeInstance: the path of the list, and the id.
	List, Instance string
	// For ChangeBalancer: the path of the load balancer, and as far as the path
	// goes, the id of the pool and what follows it.
	Balancer, Pool string
	Below          []string
}

// Kind names a Route.
type Kind int

// The kinds of route.
const (
	Other          Kind = iota // a write that may change anything, or an unusual method
	Token                      // a request to IAM
	Read                       // any other GET or HEAD
	SlowRead                   // a GET of something that changes slowly
	Pricing                    // GET /{id}/pricing
	GetInstance                // GET /instances/{id}
	ListInstances              // GET /instances
	CreateInstance             // POST /instances
	ChangeInstance             // a write to /instances/{id} or below
	ChangeBalancer             // a write to /load_balancers/{id} or below
)

// TokenPath ends the URL of a request for a token.
const TokenPath = "/identity/token"

// What changes slowly, in the VPC API and in Resource Manager. A star is an id.
var (
	slowInVPC = patterns(
		"*/profiles", "*/profiles/*", "subnets", "subnets/*", "vpcs", "vpcs/*", "images", "images/*",
		"regions", "regions/*", "regions/*/zones", "regions/*/zones/*",
	)
	slowInResourceManager = patterns("resource_groups", "resource_groups/*", "quota_definitions", "quota_definitions/*")
)

func patterns(paths ...string) (all [][]string) {
	for _, path := range paths {
		all = append(all, strings.Split(path, "/"))
	}
	return all
}

func matchesAny(patterns [][]string, parts []string) bool {
	return slices.ContainsFunc(patterns, func(pattern []string) bool {
		return slices.EqualFunc(pattern, parts, func(want, got string) bool { return want == "*" || want == got })
	})
}

// Of recognises the VPC API under vpcPath, under /v1 and at the root, and under any
// path that ends in /v1 if the query is that API's.
func Of(method string, u *url.URL, vpcPath string) Route {
	path := u.EscapedPath()
	switch {
	case strings.HasSuffix(path, TokenPath):
		return Route{Kind: Token}
	case method == http.MethodGet || method == http.MethodHead:
		return ofRead(method, u, vpcPath)
	case method != http.MethodPost && method != http.MethodPut && method != http.MethodPatch && method != http.MethodDelete:
		return Route{}
	}
	for _, base := range vpcBases(u, vpcPath) {
		switch parts := under(base, path); {
		case len(parts) == 1 && parts[0] == "instances" && method == http.MethodPost:
			return Route{Kind: CreateInstance}
		case len(parts) >= 2 && parts[0] == "instances":
			return Route{Kind: ChangeInstance, List: base + "/instances", Instance: parts[1]}
		case len(parts) >= 2 && parts[0] == "load_balancers":
			r := Route{Kind: ChangeBalancer, Balancer: base + "/load_balancers/" + parts[1]}
			if len(parts) >= 4 && parts[2] == "pools" {
				r.Pool, r.Below = parts[3], parts[4:]
			}
			return r
		}
	}
	return Route{}
}

// ofRead is stricter about which API a path belongs to, since what it finds may be
// answered from memory.
func ofRead(method string, u *url.URL, vpcPath string) Route {
	path := u.EscapedPath()
	if strings.HasSuffix(path, "/pricing") || strings.HasSuffix(path, "/pricing/deployment") {
		return Route{Kind: Pricing}
	}
	if method == http.MethodHead {
		return Route{Kind: Read}
	}
	if prefix, _, found := strings.Cut(path, "/v2/"); found && matchesAny(slowInResourceManager, under(prefix+"/v2", path)) {
		return Route{Kind: SlowRead}
	}
	if !hasParameter(u, "version") {
		return Route{Kind: Read}
	}
	for _, base := range vpcBases(u, vpcPath) {
		switch parts := under(base, path); {
		case len(parts) == 1 && parts[0] == "instances":
			return Route{Kind: ListInstances}
		case len(parts) == 2 && parts[0] == "instances":
			return Route{Kind: GetInstance, List: base + "/instances", Instance: parts[1]}
		case matchesAny(slowInVPC, parts):
			return Route{Kind: SlowRead}
		}
	}
	return Route{Kind: Read}
}

func vpcBases(u *url.URL, vpcPath string) []string {
	bases := []string{vpcPath, "/v1", ""}
	if prefix, _, found := strings.Cut(u.EscapedPath(), "/v1/"); found && prefix != "" && hasParameter(u, "generation") {
		bases = append(bases, prefix+"/v1")
	}
	return bases
}

func hasParameter(u *url.URL, name string) bool {
	return strings.HasPrefix(u.RawQuery, name+"=") || strings.Contains(u.RawQuery, "&"+name+"=")
}

// under returns the segments of path that follow base. It returns none for a path
// that a server might read as another.
func under(base, path string) []string {
	rest, found := strings.CutPrefix(path, base+"/")
	if !found {
		return nil
	}
	parts := strings.Split(rest, "/")
	if slices.ContainsFunc(parts, func(part string) bool { return part == "" || part == "." || part == ".." }) {
		return nil
	}
	return parts
}
