package hint

import (
	"cmp"
	"net/http"
	"strings"
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
)

// scopeHeaders name the limit that a call counted against.
var scopeHeaders = []string{
	"X-Ratelimit-Resource", // GitHub
	"X-Ratelimit-Bucket",   // Discord
	"Ratelimit-Name",       // GitLab
	kubernetesLevel,
}

const kubernetesLevel = "X-Kubernetes-Pf-Prioritylevel-Uid"

// Signals returns what a response, of which v is the verdict, tells its quota
// beyond that verdict.
func Signals(status int, h http.Header, v Verdict, now time.Time) permit.Signals {
	signals := permit.Signals{
		MaybeLimit: v.Kind == Fault && (status == http.StatusServiceUnavailable || status == statusOverloaded),
	}
	if v.Kind == Throttle {
		reason := first(h, "Stripe-Rate-Limited-Reason")
		signals.Global = strings.HasPrefix(reason, "global-") ||
			strings.EqualFold(first(h, "X-Ratelimit-Global"), "true") || first(h, "X-Ratelimit-Scope") == "global"
		signals.Concurrency = strings.HasSuffix(reason, "-concurrency") || h[kubernetesLevel] != nil || h["X-Envoy-Overloaded"] != nil
	}
	if !mentionsLimits(h) {
		return signals
	}
	for _, key := range scopeHeaders {
		signals.Scope = cmp.Or(signals.Scope, first(h, key))
	}
	if age, _ := parseNumber(first(h, "Age")); age > 0 { // a cache repeats what was once true
		return signals
	}
	for _, a := range allowances(h, serverTime(h, now)) {
		signals.Scope = cmp.Or(signals.Scope, a.name)
		if a.unit == concurrentCalls && a.remaining == 0 && v.Kind == Throttle {
			signals.Concurrency = true
		}
		if a.unit != calls || a.remaining == unknown {
			continue
		}
		if a.remaining == 0 {
			a.reset = a.nextCall()
		}
		if !signals.Announced || a.remaining < signals.Remaining || a.remaining == signals.Remaining && a.reset > signals.Reset {
			signals.Announced, signals.Remaining, signals.Limit, signals.Reset = true, a.remaining, a.limit, a.reset
		}
	}
	switch {
	case v.Kind == Throttle && signals.Remaining > 0: // another limit than this one refused
		signals.Scope, signals.Announced, signals.Remaining, signals.Limit, signals.Reset = "", false, 0, 0, 0
	case v.Kind == Throttle && signals.Announced && v.Wait > 0:
		signals.Reset = v.Wait // Retry-After overrules a reset
	case status == http.StatusTooManyRequests && v.Kind != Throttle: // it is about credit or a lock
		return permit.Signals{}
	}
	return signals
}

// mentionsLimits spares most responses the look-ups in the tables.
func mentionsLimits(h http.Header) bool {
	for key := range h {
		if strings.Contains(key, "Rate") || key == kubernetesLevel {
			return true
		}
	}
	return false
}
