package ibmexec

import (
	"bytes"
	"context"
	"encoding/json"
	"maps"
	"net/http"
	"regexp"
	"slices"

	"github.com/sluice-actors/sluice/messages"
)

// patch is a JSON merge patch (RFC 7386).
type patch map[string]json.RawMessage

// sendPatches sends as many of the leading patches as merge into one.
func (c *Client) sendPatches(ctx context.Context, writes []*poolWrite) []messages.Result[*reply] {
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
		return c.sendAlone(ctx, head, &head.plainCall)
	}
	req := head.sibling(http.MethodPatch, head.url.EscapedPath(), nil, body)
	req.header.Set("Content-Type", mergePatchType)
	return c.sendMerged(ctx, writes[:count], req)
}

// mergePoolPatches returns one patch that does what first and then second do.
//
// Where both set a field, the API never sees first's value and sees second's
// filled out by first's. So they merge only if both are known to be valid:
// otherwise a patch that should fail could succeed.
func mergePoolPatches(first, second patch) (patch, bool) {
	for key, value := range second {
		if earlier, both := first[key]; both && !bytes.Equal(earlier, value) && (!validAlone(key, earlier) || !validAlone(key, value)) {
			return nil, false
		}
	}
	return compose(first, second)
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

var validPoolName = regexp.MustCompile(`^[a-z]([a-z0-9-]{0,61}[a-z0-9])?$`)

// validAlone reports whether value is known to be valid for a pool's field.
func validAlone(key string, value json.RawMessage) bool {
	oneOf := func(allowed ...string) bool {
		text, ok := decodeStrictly[string](value)
		return ok && slices.Contains(allowed, text)
	}
	switch key {
	case "name":
		name, ok := decodeStrictly[string](value)
		return ok && validPoolName.MatchString(name)
	case "algorithm":
		return oneOf("round_robin", "weighted_round_robin", "least_connections")
	case "protocol":
		return oneOf("http", "https", "tcp", "udp")
	case "proxy_protocol":
		return oneOf("disabled", "v1", "v2")
	case "session_persistence":
		persistence, ok := decodeStrictly[*struct {
			Type string `json:"type"`
		}](value)
		return ok && (persistence == nil || persistence.Type == "source_ip" || persistence.Type == "http_cookie")
	case "health_monitor":
		m, ok := decodeStrictly[struct {
			Delay      int    `json:"delay"`
			MaxRetries int    `json:"max_retries"`
			Timeout    int    `json:"timeout"`
			Type       string `json:"type"`
			Port       uint16 `json:"port"`
			URLPath    string `json:"url_path"`
		}](value)
		return ok && m.Timeout >= 1 && m.Delay > m.Timeout && m.Delay <= 60 && m.MaxRetries >= 1 && m.MaxRetries <= 10 &&
			slices.Contains([]string{"http", "https", "tcp"}, m.Type) && (m.URLPath == "" || m.URLPath[0] == '/')
	}
	return false
}

// decodeStrictly fails on a field that T does not have, and on trailing data.
func decodeStrictly[T any](data []byte) (value T, ok bool) {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	ok = json.Valid(data) && decoder.Decode(&value) == nil
	return value, ok
}
