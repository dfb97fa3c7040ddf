package hint

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"
)

// Verdict is what a response means for its request.
type Verdict struct {
	Kind Kind
	// Wait is how long the server asked to be left alone, or 0.
	Wait time.Duration
	// InDoubt says that the request may have taken effect all the same.
	InDoubt bool
	// Final says that the server asked for the request not to be repeated.
	Final bool
}

// Kind is the kind of a Verdict.
type Kind int

// The kinds.
const (
	// Answer is the API's last word, whether a success or not.
	Answer Kind = iota
	// Throttle is a refusal by a limit.
	Throttle
	// Lock is a refusal because the object is in use. It says nothing of a rate.
	Lock
	// Fault is a failure of the API that may pass.
	Fault
)

// statusOverloaded is in no standard, but means the same wherever it is used.
const statusOverloaded = 529

// refusal is one way in which an API spells a verdict. A response must meet all
// the conditions that are set.
type refusal struct {
	statuses []int
	header   string   // is present,
	value    string   // and has this value, if set
	codes    []string // one of them is the error's code
	phrase   string   // is in the error's message, in any case
	spent    bool     // an announced allowance has no call left

	kind Kind
	wait time.Duration // if the response names none
}

var (
	only403    = []int{http.StatusForbidden}
	only429    = []int{http.StatusTooManyRequests}
	only503    = []int{http.StatusServiceUnavailable}
	disguises  = []int{http.StatusBadRequest, http.StatusForbidden, http.StatusServiceUnavailable}
	anyRefusal = append([]int{http.StatusTooManyRequests}, disguises...)
)

// refusals is searched from the top. Each row is a response by which the server
// says that it did nothing, so that even a write can be sent again. A status
// that may follow an effect, such as 500 or a bare 503, must have no row.
var refusals = []refusal{
	// Spent credit, at OpenAI and Anthropic. No wait mends it.
	{statuses: only429, codes: []string{"insufficient_quota", "enforced_spend_limit_reached"}, kind: Answer},

	// Locks, at Stripe, Azure and AWS.
	{statuses: only429, codes: []string{"lock_timeout", "RetryableErrorDueToAnotherOperation"}, kind: Lock},
	{statuses: anyRefusal, codes: []string{"TransactionInProgressException", "PriorRequestNotComplete"}, kind: Lock},
	{statuses: []int{http.StatusConflict}, header: "Stripe-Should-Retry", value: "true", kind: Lock},

	// GitHub's secondary limits, for which it prescribes a minute.
	{statuses: []int{http.StatusForbidden, http.StatusTooManyRequests}, phrase: "secondary rate", kind: Throttle, wait: time.Minute},

	{statuses: only429, kind: Throttle},
	{statuses: disguises, header: "Retry-After", kind: Throttle},
	{statuses: disguises, header: "Retry-After-Ms", kind: Throttle},
	{statuses: disguises, header: "X-Ms-Retry-After-Ms", kind: Throttle},
	{statuses: []int{statusOverloaded}, header: "Retry-After", kind: Throttle},
	// GitHub's primary limit. A 400 or 503 with no call left only took the last one.
	{statuses: only403, spent: true, kind: Throttle},

	// AWS. LimitExceededException is more often a cap on resources.
	{statuses: disguises, kind: Throttle, codes: []string{
		"Throttling", "ThrottlingException", "ThrottledException", "RequestThrottled", "RequestThrottledException",
		"TooManyRequestsException", "ProvisionedThroughputExceededException", "RequestLimitExceeded",
		"BandwidthLimitExceeded", "SlowDown", "EC2ThrottledException",
	}},
	{statuses: disguises, codes: []string{"LimitExceededException"}, phrase: "rate exceeded", kind: Throttle},
	// Google Cloud.
	{statuses: only403, codes: []string{"rateLimitExceeded", "userRateLimitExceeded", "RATE_LIMIT_EXCEEDED"}, kind: Throttle},
	// Envoy's rate limit, whose status can be configured, and its circuit breaker.
	{statuses: disguises, header: "X-Envoy-Ratelimited", kind: Throttle},
	{statuses: only503, header: "X-Envoy-Overloaded", kind: Throttle},
	// The IETF's problem type.
	{statuses: only503, codes: []string{"temporary-reduced-capacity"}, kind: Throttle},
	// Anthropic's overload is everybody's, and so no limit of ours.
	{statuses: []int{statusOverloaded}, codes: []string{"overloaded_error"}, kind: Fault},
	// GitHub's GraphQL API.
	{statuses: []int{http.StatusOK}, codes: []string{"RATE_LIMITED"}, kind: Throttle},
}

// Judge returns the meaning of a response. body is its start, decompressed.
func Judge(status int, h http.Header, body []byte, now time.Time) Verdict {
	if !ReadsBody(status, h) {
		return Verdict{}
	}
	p := readProblem(h, body)
	var v Verdict
	at := slices.IndexFunc(refusals, func(r refusal) bool { return r.matches(status, h, p, now) })
	switch {
	case status < http.StatusBadRequest && p.hasData: // a part of it was done
		return Verdict{}
	case at >= 0:
		v = Verdict{Kind: refusals[at].kind, Wait: refusals[at].wait}
	case status >= http.StatusInternalServerError && status != http.StatusNotImplemented && status != http.StatusHTTPVersionNotSupported:
		v = Verdict{Kind: Fault, InDoubt: true}
	}
	if v.Kind == Throttle {
		v.Wait = cmp.Or(retryAfter(h, serverTime(h, now)), p.wait, Parse(h, now), v.Wait)
	}
	v.Final = v.Kind != Answer && (first(h, "Stripe-Should-Retry") == "false" || first(h, "X-Should-Retry") == "false")
	return v
}

// ReadsBody reports whether Judge has any use for the body of such a response.
func ReadsBody(status int, h http.Header) bool {
	return status >= http.StatusBadRequest || status == http.StatusOK && first(h, "X-Ratelimit-Resource") == "graphql"
}

func (r *refusal) matches(status int, h http.Header, p problem, now time.Time) bool {
	return slices.Contains(r.statuses, status) &&
		(r.header == "" || first(h, r.header) != "" && (r.value == "" || first(h, r.header) == r.value)) &&
		(r.codes == nil || slices.ContainsFunc(p.codes, func(code string) bool { return slices.Contains(r.codes, code) })) &&
		(r.phrase == "" || strings.Contains(strings.ToLower(p.message), r.phrase)) &&
		(!r.spent || slices.ContainsFunc(allowances(h, now), func(a allowance) bool { return a.remaining == 0 }))
}
