package balancers

import (
	"bytes"
	"context"
	"encoding/json"
	"maps"
	"net/http"
	"regexp"
	"slices"

	"github.com/sluice-actors/sluice/ibmexec/internal/payload"
)

// patch is a JSON merge patch (RFC 7386).
type patch map[string]json.RawMessage

// sendPatches sends as many of the leading patches as merge into one.
func (b *Writer) sendPatches(ctx context.Context, writes []*write) []result {
	head := writes[0]
	merged, count := head.patch, 1
	for _, w := range writes[1:] {
		if w.patch == nil || w.terms != head.terms {
			break
		}
		next, ok := mergePoolPatches(merged, w.patch)
		if !ok {
			break
		}
		merged, count = next, count+1
	}
	body, err := json.Marshal(merged)
	if count == 1 || err != nil {
		return b.sendAlone(ctx, head, &head.Write)
	}
	req := head.Sibling(http.MethodPatch, head.URL.EscapedPath(), nil, body)
	return b.sendMerged(ctx, writes[:count], req)
}

// mergePoolPatches returns one patch that does what first and then second do.
//
// The API judges only the merged patch. So two do not merge if either could cover
// up what is wrong with the other, by overwriting it or by making it valid:
// a patch that should fail would succeed.
func mergePoolPatches(first, second patch) (patch, bool) {
	for key, value := range second {
		if earlier, both := first[key]; both && !bytes.Equal(earlier, value) && !canOverwrite(key, earlier, value) {
			return nil, false
		}
	}
	if leansOn(first, second) || leansOn(second, first) {
		return nil, false
	}
	return compose(first, second)
}

// boundToProtocol has the fields whose valid values may depend on a pool's protocol.
var boundToProtocol = []string{"session_persistence", "proxy_protocol", "failsafe_policy", "health_monitor"}

// leansOn reports whether the protocol that other sets may decide if p is valid.
func leansOn(p, other patch) bool {
	return other["protocol"] != nil && !bytes.Equal(p["protocol"], other["protocol"]) &&
		slices.ContainsFunc(boundToProtocol, func(key string) bool { return p[key] != nil })
}

// compose fails where second patches an object that first removes or replaces,
// which no single merge patch can say.
func compose(first, second patch) (patch, bool) {
	merged := maps.Clone(first)
	for key, value := range second {
		earlier, both := first[key]
		if inner := asObject(value); both && inner != nil {
			outer := asObject(earlier)
			if outer == nil {
				return nil, false
			}
			composed, ok := compose(outer, inner)
			if !ok {
				return nil, false
			}
			var err error
			if value, err = json.Marshal(composed); err != nil {
				return nil, false
			}
		}
		merged[key] = value
	}
	return merged, true
}

// asObject returns nil if value is not a JSON object.
func asObject(value json.RawMessage) (object patch) {
	if json.Unmarshal(value, &object) != nil {
		return nil
	}
	return object
}

// canOverwrite reports whether the API would take both values of a field, or
// neither, whatever state the pool is in. That is not so of a name, which another
// pool may have, or of a protocol, which must suit the listeners.
func canOverwrite(key string, earlier, later json.RawMessage) bool {
	among := func(allowed ...string) bool {
		a, _ := payload.Strictly[string](earlier)
		b, _ := payload.Strictly[string](later)
		return slices.Contains(allowed, a) && slices.Contains(allowed, b)
	}
	switch key {
	case "algorithm":
		return among("round_robin", "weighted_round_robin", "least_connections")
	case "proxy_protocol":
		return among("v1", "v2")
	case "health_monitor":
		a, b := monitorType(earlier), monitorType(later)
		sameFields := maps.EqualFunc(asObject(earlier), asObject(later), func(x, y json.RawMessage) bool { return isNull(x) == isNull(y) })
		return a != "" && a == b && sameFields
	}
	return false
}

func isNull(value json.RawMessage) bool { return string(value) == "null" }

var (
	monitorFields = []string{"delay", "max_retries", "timeout", "type", "port", "url_path"}
	plainPath     = regexp.MustCompile(`^/[A-Za-z0-9/._~-]{0,200}$`)
)

// monitorType returns the type of a health monitor that is known to be valid, or "".
func monitorType(value json.RawMessage) string {
	const maxDelay, maxRetries = 60, 10
	for field := range asObject(value) { // Go would take "Delay" for "delay"
		if !slices.Contains(monitorFields, field) {
			return ""
		}
	}
	m, ok := payload.Strictly[struct {
		Delay      int     `json:"delay"`
		MaxRetries int     `json:"max_retries"`
		Timeout    int     `json:"timeout"`
		Type       string  `json:"type"`
		Port       *uint16 `json:"port"`
		URLPath    *string `json:"url_path"`
	}](value)
	switch {
	case !ok, m.Timeout < 1, m.Delay <= m.Timeout, m.Delay > maxDelay, m.MaxRetries < 1, m.MaxRetries > maxRetries, m.Port != nil && *m.Port == 0:
	case m.Type == "tcp" && m.URLPath == nil,
		(m.Type == "http" || m.Type == "https") && (m.URLPath == nil || plainPath.MatchString(*m.URLPath)):
		return m.Type
	}
	return ""
}
