package hint

import (
	"math"
	"net/http"
	"strings"
	"time"

	"github.com/dunglas/httpsfv"
)

// allowance is one limit, as a response announces it.
type allowance struct {
	name      string
	remaining int // or unknown
	limit     int // or 0
	reset     time.Duration
	unit      unit
	// refills is set if reset is when a bucket is full, and not when a window ends.
	refills bool
}

const unknown = -1

// unit is what an allowance counts.
type unit int

const (
	calls unit = iota
	concurrentCalls
	otherUnit // such as bytes, or a model's tokens
)

// nextCall returns how long a spent allowance takes to permit one more call.
func (a allowance) nextCall() time.Duration {
	// Waiting for a bucket to fill loses no calls, only time. Up to a minute,
	// that is better than coming back before the time that the server named.
	if a.refills && a.limit > 0 && a.reset > time.Minute {
		return max(a.reset/time.Duration(a.limit), time.Second)
	}
	return a.reset
}

// family is the headers, in canonical form, that announce one allowance.
type family struct {
	limit, remaining string
	resets           []string // the first that is present counts
	name             string
	unit             unit
	refills          func(http.Header) bool
}

var families = []family{
	{ // GitHub, Discord, Envoy and most others
		limit: "X-Ratelimit-Limit", remaining: "X-Ratelimit-Remaining",
		resets: []string{"X-Ratelimit-Reset-After", "X-Ratelimit-Reset"},
	},
	{limit: "X-Rate-Limit-Limit", remaining: "X-Rate-Limit-Remaining", resets: []string{"X-Rate-Limit-Reset"}},
	{ // IETF draft 6, GitLab, Hetzner, DigitalOcean, Docker Hub
		limit: "Ratelimit-Limit", remaining: "Ratelimit-Remaining",
		resets: []string{"Ratelimit-Reset", "Ratelimit-Resettime"}, refills: mayBeHetzner,
	},
	openAI("Requests", calls), openAI("Tokens", otherUnit),
	anthropic("Requests", calls), anthropic("Tokens", otherUnit),
	anthropic("Input-Tokens", otherUnit), anthropic("Output-Tokens", otherUnit),
	azure("Subscription-Reads"), azure("Subscription-Writes"), azure("Subscription-Deletes"),
	azure("Tenant-Reads"), azure("Tenant-Writes"), azure("Tenant-Deletes"),
}

func openAI(what string, u unit) family {
	const prefix = "X-Ratelimit-"
	return family{
		limit: prefix + "Limit-" + what, remaining: prefix + "Remaining-" + what,
		resets: []string{prefix + "Reset-" + what}, unit: u, refills: always,
	}
}

func anthropic(what string, u unit) family {
	prefix := "Anthropic-Ratelimit-" + what
	return family{limit: prefix + "-Limit", remaining: prefix + "-Remaining", resets: []string{prefix + "-Reset"}, unit: u, refills: always}
}

func azure(what string) family {
	return family{remaining: "X-Ms-Ratelimit-Remaining-" + what, name: strings.ToLower(what)}
}

func always(http.Header) bool { return true }

// mayBeHetzner rules out the IETF, whose reset is no epoch, and GitLab, which
// names its limits. DigitalOcean cannot be told apart, and is asked early.
func mayBeHetzner(h http.Header) bool {
	reset, _ := parseNumber(first(h, "Ratelimit-Reset"))
	return reset >= minEpoch && h["Ratelimit-Name"] == nil && h["Ratelimit-Observed"] == nil
}

// allowances returns all that h announces. now is on the server's clock.
func allowances(h http.Header, now time.Time) []allowance {
	all := append(structuredAllowances(h), azureResources(h)...)
	for _, f := range families {
		a := allowance{name: f.name, remaining: leadingCount(first(h, f.remaining)), unit: f.unit}
		for _, key := range f.resets {
			if text := first(h, key); text != "" {
				a.reset = parseWait(text, now)
				break
			}
		}
		if a.remaining != unknown || a.reset > 0 {
			a.limit, a.refills = max(leadingCount(first(h, f.limit)), 0), f.refills != nil && f.refills(h)
			all = append(all, a)
		}
	}
	return all
}

// leadingCount reads the number that starts "76", "76;w=21600" or "10, 10;w=1".
func leadingCount(text string) int {
	if end := strings.IndexAny(text, ";, "); end >= 0 {
		text = text[:end]
	}
	n, ok := parseNumber(text)
	if !ok {
		return unknown
	}
	return int(min(n, math.MaxInt32))
}

// azureResources reads a list of "policy;count".
func azureResources(h http.Header) (all []allowance) {
	for _, line := range h["X-Ms-Ratelimit-Remaining-Resource"] {
		for item := range strings.SplitSeq(line, ",") {
			name, count, _ := strings.Cut(strings.TrimSpace(item), ";")
			if remaining := leadingCount(count); remaining != unknown {
				all = append(all, allowance{name: name, remaining: remaining})
			}
		}
	}
	return all
}

// structuredAllowances reads the IETF's RateLimit field. It is a dictionary in
// draft 7, and later a list of policies, whose keys changed in draft 12.
func structuredAllowances(h http.Header) (all []allowance) {
	field := h["Ratelimit"]
	if field == nil {
		return nil
	}
	if dictionary, err := httpsfv.UnmarshalDictionary(field); err == nil {
		get := func(key string) (any, bool) {
			member, _ := dictionary.Get(key)
			item, ok := member.(httpsfv.Item)
			return item.Value, ok
		}
		if remaining := count(get, "remaining"); remaining != unknown {
			return []allowance{{remaining: remaining, limit: max(count(get, "limit"), 0), reset: believable(float64(count(get, "reset")))}}
		}
	}

	policies := map[string]*httpsfv.Params{}
	for _, policy := range namedItems(h["Ratelimit-Policy"]) {
		policies[policy.name] = policy.params
	}
	for _, item := range namedItems(field) {
		get := item.params.Get
		a := allowance{name: item.name, remaining: count(get, "r", "a"), reset: believable(float64(count(get, "t", "w")))}
		if policy := policies[item.name]; policy != nil {
			a.limit = max(count(policy.Get, "q"), 0)
			switch quotaUnit, _ := policy.Get("qu"); text(quotaUnit) {
			case "", "requests":
			case "concurrent-requests":
				a.unit = concurrentCalls
			default:
				a.unit = otherUnit
			}
		}
		if a.remaining != unknown {
			all = append(all, a)
		}
	}
	return all
}

type namedItem struct {
	name   string
	params *httpsfv.Params
}

func namedItems(field []string) (items []namedItem) {
	members, _ := httpsfv.UnmarshalList(field) // a field that is malformed is to be ignored
	for _, member := range members {
		if item, ok := member.(httpsfv.Item); ok && item.Params != nil {
			items = append(items, namedItem{text(item.Value), item.Params})
		}
	}
	return items
}

// count returns the first of keys that holds a count, or unknown.
func count(get func(string) (any, bool), keys ...string) int {
	for _, key := range keys {
		value, _ := get(key)
		if n, ok := value.(int64); ok && n >= 0 {
			return int(min(n, math.MaxInt32))
		}
	}
	return unknown
}

func text(value any) string {
	if token, ok := value.(httpsfv.Token); ok {
		return string(token)
	}
	s, _ := value.(string)
	return s
}
