package ibmexec

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"reflect"
	"strings"
	"testing"
)

func FuzzRoute(f *testing.F) {
	f.Add("POST", "/v1/instances", "/v1")
	f.Add("DELETE", "/proxy/load_balancers/a%2Fb/pools/p/members/m", "/proxy")
	f.Add("PATCH", "/load_balancers//pools/p", "")
	f.Add("GET", "/api/v1/entry/pricing", "/v1")
	f.Fuzz(func(t *testing.T, method, path, vpcPath string) {
		r := routeOf(method, path, vpcPath)
		reads, ok := method == http.MethodGet || method == http.MethodHead, true
		switch r.kind {
		case routeRead, routePricing:
			ok = reads
		case routeCreate:
			ok = method == http.MethodPost && strings.HasSuffix(path, "/instances")
		case routeBalancer:
			ok = !reads && strings.HasPrefix(path+"/", r.balancer+"/") &&
				(r.pool == "" || strings.Join(append([]string{r.balancer, "pools", r.pool}, r.below...), "/") == path)
		case routeOther:
			ok = !reads
		}
		if !ok {
			t.Errorf("%s %s has the route %+v", method, path, r)
		}
	})
}

// A create is looked up under the name that it was sent with, or not at all, and
// an instance that is just what it asked for is always accepted.
func FuzzCreateBody(f *testing.F) {
	f.Add([]byte(`{"name":"node-1","zone":{"href":"https://example.test/zones/us-south-1"},"resource_group":{"id":"g"}}`), false)
	f.Add([]byte(`{"name":"a&name=b#","zone":"us-south-1"}`), false)
	f.Add([]byte(`{"Name":"other","name":7}`), false)
	f.Add([]byte("\x1f\x8b\x08"), true)
	f.Fuzz(func(t *testing.T, body []byte, zipped bool) {
		req := &request{method: http.MethodPost, url: &url.URL{Path: "/v1/instances", RawQuery: "version=1"}, header: http.Header{}, body: body}
		if zipped {
			req.header.Set("Content-Encoding", "gzip")
		}
		p := newCreation(t.Context(), req).prototype

		fields, _ := decodeBody[map[string]json.RawMessage](req.header, body)
		var sent string
		if _ = json.Unmarshal(fields["name"], &sent); p.Name != sent {
			t.Errorf("it has the name %q, but would be looked up as %q", sent, p.Name)
		}
		query := req.sibling(http.MethodGet, req.url.Path, url.Values{"name": {p.Name}}, nil).url.Query()
		if len(query) != 2 || query.Get("name") != p.Name || !p.couldBecome(p) {
			t.Errorf("%+v is looked up with %v", p, query)
		}
	})
}

// A merged patch must do to any document what its two parts do in turn.
func FuzzPatchMerging(f *testing.F) {
	f.Add(`{"name":"a","x":{"y":1}}`, `{"name":"b"}`, `{"name":"c","x":null}`)
	f.Add(`{"session_persistence":{"type":"app_cookie","cookie_name":"c"}}`, `{"session_persistence":null}`, `{"session_persistence":{"type":"source_ip"}}`)
	f.Add(`{"a":{"b":{"c":1,"d":2}}}`, `{"a":{"b":{"c":null}}}`, `{"a":{"b":{"e":[null]}}}`)
	f.Add(`{"a":{"b":1}}`, `{"a":3}`, `{"a":{"c":1}}`)
	f.Fuzz(func(t *testing.T, document, first, second string) {
		a, b := asObject([]byte(first)), asObject([]byte(second))
		target, p1, p2 := tree(document), tree(first), tree(second)
		if a == nil || b == nil || p1 == nil || p2 == nil {
			t.Skip()
		}
		for _, merge := range []func(patch, patch) (patch, bool){compose, mergePoolPatches} {
			merged, ok := merge(a, b)
			if !ok {
				continue
			}
			text, err := json.Marshal(merged)
			if got, want := applyPatch(target, tree(string(text))), applyPatch(applyPatch(target, p1), p2); err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("%s gives %v (%v), want %v", text, got, err, want)
			}
		}
	})
}

func tree(text string) (value any) {
	if json.Unmarshal([]byte(text), &value) != nil {
		return nil
	}
	return value
}

// applyPatch is the meaning of a merge patch, after RFC 7386.
func applyPatch(target, change any) any {
	fields, isObject := change.(map[string]any)
	if !isObject {
		return change
	}
	before, _ := target.(map[string]any)
	after := map[string]any{}
	maps.Copy(after, before)
	for key, value := range fields {
		if value == nil {
			delete(after, key)
		} else {
			after[key] = applyPatch(after[key], value)
		}
	}
	return after
}
