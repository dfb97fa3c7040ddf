package hint

import (
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
)

const (
	ms     = time.Millisecond
	second = time.Second
)

var now = time.Date(2026, 8, 18, 12, 0, 0, 0, time.UTC)

// header makes one of lines such as "Retry-After: 2", parted by " | ".
func header(lines string) http.Header {
	h := http.Header{}
	for line := range strings.SplitSeq(lines, " | ") {
		if key, value, ok := strings.Cut(line, ": "); ok {
			h.Add(key, value)
		}
	}
	return h
}

func epoch(after time.Duration) string { return strconv.FormatInt(now.Add(after).Unix(), 10) }
func date(after time.Duration) string  { return now.Add(after).Format(http.TimeFormat) }

func TestAWaitIsReadInEveryUnit(t *testing.T) {
	for lines, want := range map[string]time.Duration{
		"Retry-After: 2":                                                                  2 * second,
		"Retry-After: 0.25":                                                               250 * ms,
		"Retry-After: 1m30s":                                                              90 * second,
		"Retry-After: 3600":                                                               time.Hour,
		"Retry-After: " + date(24*time.Hour):                                              24 * time.Hour,
		"Retry-After: " + date(5*second):                                                  5 * second,
		"Retry-After: " + epoch(5*second):                                                 5 * second,
		"retry-after-ms: 120 | Retry-After: 1":                                            120 * ms,
		"x-ms-retry-after-ms: 120":                                                        120 * ms,
		"X-RateLimit-Reset: 7":                                                            7 * second,
		"X-RateLimit-Reset: " + epoch(7*second):                                           7 * second,
		"X-RateLimit-Reset: " + epoch(7*second) + ".5":                                    7500 * ms,
		"X-RateLimit-Reset: " + epoch(7*second) + "250":                                   7250 * ms,
		"X-Rate-Limit-Reset: " + epoch(second) + "000000":                                 second,
		"X-RateLimit-Reset: 9 | X-RateLimit-Reset-After: 1.5":                             1500 * ms,
		"X-RateLimit-Reset: 9 | Retry-After: 1":                                           second,
		"RateLimit-ResetTime: " + date(4*second):                                          4 * second,
		`RateLimit: "a";r=0;t=30, "b";r=5;t=900`:                                          30 * second,
		`RateLimit: a;a=0;w=30`:                                                           30 * second,
		"RateLimit: limit=10, remaining=0, reset=3":                                       3 * second,
		"x-ratelimit-remaining-requests: 0 | x-ratelimit-reset-requests: 6m0s":            6 * time.Minute,
		"anthropic-ratelimit-tokens-reset: " + now.Add(8*second).Format(time.RFC3339):     8 * second,
		"X-RateLimit-Limit: 5000 | X-RateLimit-Reset: " + epoch(time.Hour):                time.Hour,
		"RateLimit-Limit: 3600 | RateLimit-Reset: " + epoch(time.Hour):                    second, // a bucket that refills
		"RateLimit-Name: api | RateLimit-Limit: 9 | RateLimit-Reset: " + epoch(time.Hour): time.Hour,

		// Dates are on the server's clock.
		"Date: " + date(-time.Hour) + " | Retry-After: " + date(-time.Hour+3*second):      3 * second,
		"Date: " + date(time.Hour) + " | X-RateLimit-Reset: " + epoch(time.Hour+3*second): 3 * second,
		"Date: " + date(-second) + " | X-RateLimit-Reset: " + epoch(second):               2 * second,

		// What is absurd shuts no host for long.
		"Retry-After: 60000":                        doubtedWait,
		"Retry-After: 86400":                        doubtedWait,
		"X-RateLimit-Reset: 5000":                   doubtedWait,
		"Retry-After: 120000":                       absurdWait,
		"Retry-After: 99999999999999999999999":      absurdWait,
		"Retry-After: " + date(400*24*time.Hour):    absurdWait,
		"X-RateLimit-Reset: " + epoch(72*time.Hour): absurdWait,
		"Retry-After: 1" + strings.Repeat("0", 400): absurdWait,

		"":                                     0,
		"Retry-After: 0":                       0,
		"Retry-After: -5":                      0,
		"Retry-After: soon":                    0,
		"Retry-After: NaN":                     0,
		"RateLimit: ;;=":                       0,
		"Retry-After: " + date(-time.Hour):     0,
		"X-RateLimit-Reset: " + epoch(-second): 0,
		"X-RateLimit-Remaining: 12 | X-RateLimit-Reset: 900": 0, // another limit refused
	} {
		if got := Parse(header(lines), now); got != want {
			t.Errorf("%q: got %v, want %v", lines, got, want)
		}
	}
}

func TestEachSpellingOfARefusalIsKnown(t *testing.T) {
	throttle := func(wait time.Duration) Verdict { return Verdict{Kind: Throttle, Wait: wait} }
	answer, lock, fault := Verdict{}, Verdict{Kind: Lock}, Verdict{Kind: Fault, InDoubt: true}
	const graphQL = "X-RateLimit-Resource: graphql | X-RateLimit-Remaining: 0 | X-RateLimit-Reset: 4"
	for _, tc := range []struct {
		name         string
		status       int
		header, body string
		want         Verdict
	}{
		{"a bare 429", 429, "", "", throttle(0)},
		{"403 with a hint", 403, "Retry-After: 2", "", throttle(2 * second)},
		{"400 with a hint", 400, "retry-after-ms: 20", "", throttle(20 * ms)},
		{"503 with a hint", 503, "Retry-After: 2", "", throttle(2 * second)},
		{"GitHub, primary", 403, "x-ratelimit-remaining: 0 | x-ratelimit-reset: " + epoch(9*second), "", throttle(9 * second)},
		{"GitHub, secondary", 403, "x-ratelimit-remaining: 40 | x-ratelimit-reset: 900", `{"message":"You have exceeded a Secondary Rate limit"}`, throttle(time.Minute)},
		{"GitHub, GraphQL", 200, graphQL, `{"data":null,"errors":[{"type":"RATE_LIMITED"}]}`, throttle(4 * second)},
		{"S3", 503, "", `<?xml version="1.0"?><Error><Code>SlowDown</Code></Error>`, throttle(0)},
		{"EC2", 503, "", `<Response><Errors><Error><Code>RequestLimitExceeded</Code>`, throttle(0)},
		{"AWS, in a header", 400, "x-amzn-ErrorType: ThrottlingException:http://internal/", "", throttle(0)},
		{"AWS, in JSON", 400, "", `{"__type":"com.amazonaws.dynamodb.v20120810#ProvisionedThroughputExceededException"}`, throttle(0)},
		{"Kinesis", 400, "", `{"__type":"LimitExceededException","Message":"Rate exceeded for stream"}`, throttle(0)},
		{"Google", 403, "", `{"error":{"code":403,"errors":[{"reason":"rateLimitExceeded"}]}}`, throttle(0)},
		{"Google's delay", 429, "", `[{"error":{"details":[{"retryDelay":"3s"}]}}]`, throttle(3 * second)},
		{"Discord", 429, "", `{"message":"x","retry_after":0.35}`, throttle(350 * ms)},
		{"Envoy", 503, "x-envoy-overloaded: true", "", throttle(0)},
		{"IETF", 503, "", `{"type":"https://iana.org/assignments/http-problem-types#temporary-reduced-capacity"}`, throttle(0)},
		{"a code before a long tail", 400, "", `{"code":"Throttling","pad":"` + strings.Repeat("x", 2*MaxBody), throttle(0)},
		{"Anthropic's overload", 529, "", `{"type":"error","error":{"type":"overloaded_error"}}`, Verdict{Kind: Fault}},

		{"Stripe's lock", 429, "", `{"error":{"code":"lock_timeout"}}`, lock},
		{"Azure's lock", 429, "Retry-After: 10", `{"error":{"code":"RetryableError","details":[{"code":"RetryableErrorDueToAnotherOperation"}]}}`, lock},
		{"Stripe says no", 500, "Stripe-Should-Retry: false", "", Verdict{Kind: Fault, InDoubt: true, Final: true}},

		{"OpenAI's credit", 429, "Retry-After: 1", `{"error":{"type":"insufficient_quota"}}`, answer},
		{"Anthropic's credit", 429, "", `{"error":{"type":"rate_limit_error","details":{"error_code":"enforced_spend_limit_reached"}}}`, answer},
		{"an ordinary 403", 403, "x-ratelimit-remaining: 40 | x-ratelimit-reset: 9", `{"message":"Forbidden"}`, answer},
		{"a 400 that took the last call", 400, "x-ratelimit-remaining: 0 | x-ratelimit-reset: 9", "", answer},
		{"a code that is only quoted", 400, "", `{"message":"no table ThrottlingException","input":{"code":"Throttling"}}`, answer},
		{"a page about codes", 403, "", `<html><code>SlowDown</code></html>`, answer},
		{"a cap on resources", 400, "", `{"__type":"LimitExceededException","message":"Too many tables"}`, answer},
		{"GraphQL that did a part", 200, graphQL, `{"errors":[{"type":"RATE_LIMITED"}],"data":{"a":1}}`, answer},
		{"a hint on a success", 202, "Retry-After: 5", "", answer},
		{"not implemented", 501, "", "", answer},

		{"a bare 503", 503, "", "<html>", fault},
		{"a 503 that took the last call", 503, "x-ratelimit-remaining: 0 | x-ratelimit-reset: 9", "", fault},
		{"a 500 with a hint", 500, "Retry-After: 2", `{"code":"Throttling"}`, fault},
		{"a bare 529", 529, "", "", fault},
	} {
		if got := Judge(tc.status, header(tc.header), []byte(tc.body), now); got != tc.want {
			t.Errorf("%s: got %+v, want %+v", tc.name, got, tc.want)
		}
	}
}

func TestAnnouncedLimitsBecomeSignals(t *testing.T) {
	left := func(remaining, limit int, reset time.Duration, scope string) permit.Signals {
		return permit.Signals{Announced: true, Remaining: remaining, Limit: limit, Reset: reset, Scope: scope}
	}
	for _, tc := range []struct {
		status int
		header string
		want   permit.Signals
	}{
		{200, "Content-Type: text/plain", permit.Signals{}},
		{200, "x-ratelimit-limit: 30 | x-ratelimit-remaining: 29 | x-ratelimit-resource: search | x-ratelimit-reset: " + epoch(time.Minute), left(29, 30, time.Minute, "search")},
		{404, "X-RateLimit-Limit: 10, 10;w=1 | X-RateLimit-Remaining: 3 | X-RateLimit-Reset: 1", left(3, 10, second, "")},
		{200, `RateLimit: "api";r=50;t=30 | RateLimit-Policy: "api";q=100;w=60`, left(50, 100, 30*second, "api")},
		{200, `RateLimit: day;a=900;w=4000, burst;a=5;w=1`, left(5, 0, second, "day")},
		{200, `RateLimit: "up";r=5;t=30 | RateLimit-Policy: "up";q=100;qu="content-bytes"`, permit.Signals{Scope: "up"}},
		{200, "RateLimit: limit=10, remaining=4, reset=3", left(4, 10, 3*second, "")},
		{200, "ratelimit-limit: 100;w=21600 | ratelimit-remaining: 76;w=21600", left(76, 100, 0, "")},
		{200, "RateLimit-Limit: 3600 | RateLimit-Remaining: 0 | RateLimit-Reset: " + epoch(time.Hour), left(0, 3600, second, "")},
		{200, "x-ratelimit-remaining-requests: 59 | x-ratelimit-reset-requests: 1s | x-ratelimit-remaining-tokens: 2", left(59, 0, second, "")},
		{200, "x-ms-ratelimit-remaining-subscription-reads: 249", left(249, 0, 0, "subscription-reads")},
		{200, "x-ms-ratelimit-remaining-resource: Get3Min;40,Get30Min;7", left(7, 0, 0, "Get3Min")},
		{200, "X-RateLimit-Remaining: 3 | Age: 20", permit.Signals{}},
		{200, "X-RateLimit-Remaining: many", permit.Signals{}},
		{403, "X-RateLimit-Remaining: 40 | X-RateLimit-Resource: core | Retry-After: 1", permit.Signals{}},
		{429, "X-RateLimit-Remaining: 0 | X-RateLimit-Reset: 900 | Retry-After: 1", left(0, 0, second, "")},
		{429, "X-RateLimit-Global: true", permit.Signals{Global: true}},
		{429, "Stripe-Rate-Limited-Reason: endpoint-concurrency", permit.Signals{Concurrency: true}},
		{429, "X-Kubernetes-PF-PriorityLevel-UID: u", permit.Signals{Scope: "u", Concurrency: true}},
		{503, "", permit.Signals{MaybeLimit: true}},
		{500, "", permit.Signals{}},
	} {
		h := header(tc.header)
		if got := Signals(tc.status, h, Judge(tc.status, h, nil, now), now); got != tc.want {
			t.Errorf("%d %q: got %+v, want %+v", tc.status, tc.header, got, tc.want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("2", "", "")
	f.Add("99999999999999999999", "-1", "junk")
	f.Add("", "9223372036854775807", "Fri, 31 Dec 9999 23:59:59 GMT")
	f.Add("Tue, 18 Aug 2026 12:00:05 GMT", "0", "Mon, 01 Jan 0001 00:00:00 GMT")
	f.Fuzz(func(t *testing.T, retryAfter, reset, date string) {
		wait := Parse(http.Header{"Retry-After": {retryAfter}, "X-Ratelimit-Reset": {reset}, "Date": {date}}, now)
		if wait < 0 || wait > maxWait {
			t.Errorf("got a wait of %v", wait)
		}
		if seconds, err := strconv.ParseUint(retryAfter, 10, 16); err == nil && seconds > 0 && wait != time.Duration(seconds)*time.Second {
			t.Errorf("%d seconds were read as %v", seconds, wait)
		}
	})
}

func FuzzJudge(f *testing.F) {
	f.Add(429, `"a";r=0;t=3`, `"a";q=1`, `{"error":{"code":"lock_timeout"},"retry_after":1e300}`)
	f.Add(503, `limit=1, remaining=(1 2)`, `%"x`, `<Error><Code>SlowDown`)
	f.Add(500, `a;r=@1`, `@`, strings.Repeat("[", 100))
	f.Fuzz(func(t *testing.T, status int, field, policy, body string) {
		h := http.Header{"Ratelimit": {field}, "Ratelimit-Policy": {policy}}
		v := Judge(status, h, []byte(body), now)
		s := Signals(status, h, v, now)
		mayHaveActed := status == 500 || status == 502 || status == 504
		if v.Wait < 0 || v.Wait > maxWait || s.Remaining < 0 || s.Reset < 0 || s.Reset > maxWait || mayHaveActed && !v.InDoubt {
			t.Errorf("got %+v and %+v", v, s)
		}
	})
}
