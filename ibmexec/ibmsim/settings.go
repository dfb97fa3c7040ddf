package ibmsim

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
)

// settings are the fields of a pool that a patch can change.
type settings struct {
	Name               string             `json:"name"`
	Algorithm          string             `json:"algorithm"`
	Protocol           string             `json:"protocol"`
	ProxyProtocol      string             `json:"proxy_protocol"`
	HealthMonitor      healthMonitor      `json:"health_monitor"`
	SessionPersistence sessionPersistence `json:"session_persistence,omitzero"`
	FailsafePolicy     failsafePolicy     `json:"failsafe_policy,omitzero"`
}

type healthMonitor struct {
	Delay      int    `json:"delay"`
	MaxRetries int    `json:"max_retries"`
	Timeout    int    `json:"timeout"`
	Type       string `json:"type"`
	Port       int    `json:"port,omitempty"`
	URLPath    string `json:"url_path,omitempty"`
}

type sessionPersistence struct {
	Type       string `json:"type"`
	CookieName string `json:"cookie_name,omitempty"`
}

type failsafePolicy struct {
	Action string `json:"action"`
}

// patched applies a JSON merge patch, whole or not at all.
func (s settings) patched(patch map[string]json.RawMessage) (settings, error) {
	for _, key := range slices.Sorted(maps.Keys(patch)) {
		if !s.apply(key, patch[key]) {
			return s, fmt.Errorf("the value of %q is not valid", key)
		}
	}
	return s, nil
}

func (s *settings) apply(key string, value json.RawMessage) bool {
	oneOf := func(got string, allowed ...string) bool { return slices.Contains(allowed, got) }
	switch key {
	case "name":
		return mergeInto(&s.Name, value) && validName.MatchString(s.Name)
	case "algorithm":
		return mergeInto(&s.Algorithm, value) && oneOf(s.Algorithm, "round_robin", "weighted_round_robin", "least_connections")
	case "protocol":
		return mergeInto(&s.Protocol, value) && oneOf(s.Protocol, "http", "https", "tcp", "udp")
	case "proxy_protocol":
		return mergeInto(&s.ProxyProtocol, value) && oneOf(s.ProxyProtocol, "disabled", "v1", "v2")
	case "health_monitor":
		var given healthMonitor // the four main fields must come together
		return mergeInto(&given, value) && given.MaxRetries > 0 && given.Timeout > 0 && given.Delay > given.Timeout &&
			oneOf(given.Type, "http", "https", "tcp") && (given.Type != "tcp" || given.URLPath == "") && mergeInto(&s.HealthMonitor, value)
	case "session_persistence":
		return mergeInto(&s.SessionPersistence, value) && oneOf(s.SessionPersistence.Type, "", "source_ip", "http_cookie", "app_cookie")
	case "failsafe_policy":
		return mergeInto(&s.FailsafePolicy, value) && oneOf(s.FailsafePolicy.Action, "", "bypass", "drop", "fail", "forward")
	}
	return false
}

// mergeInto patches a string or a flat struct, in which null clears a field.
func mergeInto[T any](target *T, patch json.RawMessage) bool {
	var changes, fields map[string]json.RawMessage
	if json.Unmarshal(patch, &changes) == nil && changes != nil {
		current, err := json.Marshal(target)
		if err != nil || json.Unmarshal(current, &fields) != nil {
			return false
		}
		maps.Copy(fields, changes)
		if patch, err = json.Marshal(fields); err != nil {
			return false
		}
	}
	*target = *new(T)
	return json.Unmarshal(patch, target) == nil
}
