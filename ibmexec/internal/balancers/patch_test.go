package balancers

import (
	"encoding/json"
	"maps"
	"reflect"
	"testing"
)

func TestNoMergeCoversUpAPatchThatCouldFailAlone(t *testing.T) {
	monitor := func(fields string) string { return `{"health_monitor":{"max_retries":2,"timeout":3,` + fields + `}}` }
	for _, tc := range []struct {
		first, second string
		merges        bool
	}{
		{`{"algorithm":"round_robin"}`, `{"algorithm":"least_connections"}`, true},
		{`{"name":"a"}`, `{"name":"a","algorithm":"round_robin"}`, true},
		{`{"name":"a"}`, `{"protocol":"http"}`, true},
		{monitor(`"delay":9,"type":"http","url_path":"/a"`), monitor(`"delay":8,"type":"http","url_path":"/b"`), true},
		{monitor(`"delay":9,"type":"tcp"`), monitor(`"delay":8,"type":"tcp"`), true},

		{monitor(`"delay":9,"type":"tcp","url_path":"/a"`), monitor(`"delay":9,"type":"http"`), false},
		{monitor(`"delay":9,"type":"tcp","url_path":"/a"`), monitor(`"delay":9,"type":"tcp","url_path":null`), false},
		{monitor(`"delay":9,"type":"tcp"`), monitor(`"delay":9,"type":"http"`), false},                // the pool may have a path
		{monitor(`"delay":9,"type":"tcp"`), monitor(`"delay":9,"type":"tcp","url_path":null`), false}, // the same
		{monitor(`"delay":9,"type":"http","url_path":"/a b"`), monitor(`"delay":9,"type":"http","url_path":"/b"`), false},
		{monitor(`"delay":9,"type":"tcp","port":0`), monitor(`"delay":9,"type":"tcp","port":80`), false},
		{monitor(`"Delay":9,"type":"tcp"`), monitor(`"Delay":8,"type":"tcp"`), false},
		{`{"name":"taken-by-another-pool"}`, `{"name":"free"}`, false},
		{`{"protocol":"udp"}`, `{"protocol":"tcp"}`, false},
		{`{"session_persistence":{"type":"http_cookie"}}`, `{"session_persistence":null}`, false},
		{`{"session_persistence":{"type":"http_cookie"}}`, `{"protocol":"http"}`, false},
		{`{"protocol":"tcp"}`, `{"session_persistence":null}`, false},
	} {
		if _, merges := mergePoolPatches(asObject([]byte(tc.first)), asObject([]byte(tc.second))); merges != tc.merges {
			t.Errorf("%s and then %s: merged is %t", tc.first, tc.second, merges)
		}
	}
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
