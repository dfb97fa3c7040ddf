package wire

import (
	"hash/maphash"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
)

// Request is a call in wire format. Its exported fields may be changed until it
// is submitted, and are constant from then on.
type Request struct {
	Method string
	URL    *url.URL
	Host   string      // the Host header, if it differs
	Header http.Header // with canonical keys
	Body   []byte      // nil unless Buffered

	// Quota is the name of its quota, by default its host.
	Quota string
	// Route, if set, is used in place of its method and its path without the ids.
	Route string
	// Safe says that it changes nothing that a read could see, and Idempotent that
	// sending it twice is the same as sending it once.
	Safe, Idempotent bool
	// Streams says that its caller can take a Reply whose body is still coming.
	Streams bool
	Fresh   Freshness

	// Base, if set, sends it in place of the Client's.
	Base http.RoundTripper
	// Signer, if set, adds its credentials just before each send.
	Signer Signer
	// Principal tells apart callers whose headers do not: those with another Signer
	// or Base. Nothing is shared or remembered across principals.
	Principal string
	// StandsFor has the writes that were merged into it.
	StandsFor []*Request

	client      *Client
	captured    captured
	patience    patience
	resolve     sync.Once
	dest        destination
	sharedSince time.Time // when it was submitted, if it may share a call

	sends, unprocessed atomic.Int32
	inDoubt, timedOut  atomic.Bool
	signing            *signing // siblings share it
	replies            replies
}

// destination is where a request goes, as its quota sees it.
type destination struct {
	host   *host
	target permit.Target
}

// MergePatchType is the media type of a patch that can safely be applied twice.
const MergePatchType = "application/merge-patch+json"

// NewRequest makes a request that owns u and header, whose keys are canonical.
func (c *Client) NewRequest(method string, u *url.URL, header http.Header, body []byte) *Request {
	r := &Request{Method: method, URL: u, Header: header, Body: body, Quota: HostOf(u), client: c, signing: new(signing)}
	r.captured.length = int64(len(body))
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace:
		r.Safe, r.Idempotent = true, true
	case http.MethodDelete:
		r.Idempotent = true
	case http.MethodPut: // the repeat of a conditional write would fail on its own effect
		r.Idempotent = !r.Conditional()
	case http.MethodPatch:
		r.Idempotent = !r.Conditional() && r.IsMergePatch()
	}
	r.Idempotent = r.Idempotent || r.hasIdempotencyKey()
	return r
}

var idempotencyHeaders = []string{"Idempotency-Key", "X-Idempotency-Key"}

// hasIdempotencyKey also knows the key without any value, which net/http takes
// for the caller's word and does not send.
func (r *Request) hasIdempotencyKey() bool {
	return slices.ContainsFunc(idempotencyHeaders, func(name string) bool {
		values, present := r.Header[name]
		return present && (len(values) == 0 || strings.TrimSpace(values[0]) != "")
	})
}

// Canonical copies h with canonical keys.
func Canonical(h http.Header) http.Header {
	clean := make(http.Header, len(h))
	for key, values := range h {
		key = http.CanonicalHeaderKey(key)
		clean[key] = append(clean[key], values...)
	}
	return clean
}

// Sibling returns a JSON request of our own on behalf of r: with its credentials
// and the parameters of its URL, but without its conditions.
func (r *Request) Sibling(method, escapedPath string, query url.Values, body []byte) *Request {
	params := r.URL.Query()
	maps.Copy(params, query)
	u := &url.URL{Scheme: r.URL.Scheme, User: r.URL.User, Host: r.URL.Host, RawPath: escapedPath, RawQuery: params.Encode()}
	u.Path, _ = url.PathUnescape(escapedPath) // it is made of escaped paths

	header := r.Header.Clone()
	maps.DeleteFunc(header, func(key string, _ []string) bool {
		return strings.HasPrefix(key, "If-") || strings.HasPrefix(key, "Content-") ||
			key == "Accept-Encoding" || key == "Range" || key == "Expect" || slices.Contains(idempotencyHeaders, key)
	})
	header.Set("Accept", "application/json")
	switch {
	case body == nil:
	case method == http.MethodPatch && r.IsMergePatch():
		header.Set("Content-Type", MergePatchType)
	default:
		header.Set("Content-Type", "application/json")
	}
	if resend := r.client.cfg.Rules.Resend; resend != nil {
		resend(header)
	}
	s := r.client.NewRequest(method, u, header, body)
	s.inherit(r)
	return s
}

// inherit has r go where from does, with its credentials.
func (r *Request) inherit(from *Request) {
	r.Host, r.Quota, r.Base, r.Signer, r.Principal, r.signing = from.Host, from.Quota, from.Base, from.Signer, from.Principal, from.signing
}

var tracingHeaders = []string{
	"X-Request-Id", "X-Correlation-Id", "Traceparent", "Tracestate",
	"B3", "X-B3-Traceid", "X-B3-Spanid", "X-B3-Parentspanid", "X-B3-Sampled", "X-Amzn-Trace-Id", "X-Cloud-Trace-Context",
}

// Identity spells out who asks, of whom, and on what terms. Only requests with
// the same identity may share a call. It holds credentials, so must never be shown.
func (r *Request) Identity(ignored ...string) string { return r.spell("", "", ignored) }

// terms is Identity together with what is asked for.
func (r *Request) terms(ignored ...string) string {
	return r.spell(r.Method, r.URL.EscapedPath(), ignored)
}

func (r *Request) spell(method, path string, ignored []string) string {
	var stack [16]string
	keys := stack[:0]
	for key := range r.Header {
		if !slices.Contains(r.client.cfg.Rules.Incidental, key) && !slices.Contains(ignored, key) {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)

	text := make([]byte, 0, 256)
	add := func(mark byte, s string) { // with its length, so that no two lists read the same
		text = append(append(strconv.AppendInt(text, int64(len(s)), 10), mark), s...)
	}
	for _, part := range [...]string{method, path, r.Principal, r.URL.Scheme, HostOf(r.URL), r.Host, r.URL.User.String(), r.URL.Opaque, r.URL.RawQuery} {
		add(':', part)
	}
	for _, key := range keys {
		add(':', key)
		for _, value := range r.Header[key] {
			add('=', value)
		}
	}
	return string(text)
}

// Conditional reports whether r has an If- header.
func (r *Request) Conditional() bool {
	for key := range r.Header {
		if strings.HasPrefix(key, "If-") {
			return true
		}
	}
	return false
}

// IsMergePatch reports whether the body of r is of MergePatchType.
func (r *Request) IsMergePatch() bool {
	return hasMediaType(r.Header, MergePatchType)
}

func hasMediaType(h http.Header, mediaType string) bool {
	given, _, _ := strings.Cut(h.Get("Content-Type"), ";")
	return strings.EqualFold(strings.TrimSpace(given), mediaType)
}

// Buffered reports whether Body is the whole body. If not, it was too large or
// too slow to wait for, and r must be sent as it is.
func (r *Request) Buffered() bool { return r.captured.upload == nil }

// Shareable reports whether r is a read that one call can answer for many.
func (r *Request) Shareable() bool {
	return (r.Method == http.MethodGet || r.Method == http.MethodHead) && r.Buffered() && len(r.Body) == 0 && r.Header["Upgrade"] == nil
}

// WasInDoubt reports whether some send of r may have taken effect without saying so.
func (r *Request) WasInDoubt() bool { return r.inDoubt.Load() }

// Target implements permit.Targeted.
func (r *Request) Target() permit.Target { return r.destination().target }

var objectSeed = maphash.MakeSeed()

func (r *Request) destination() *destination {
	r.resolve.Do(func() {
		h, path := r.client.hosts.get(r.Quota), r.URL.EscapedPath()
		target := permit.Target{Route: h.route(r.Route, r.Method, path), Transport: true, Once: !r.Idempotent}
		// Each POST to a collection is about a thing of its own.
		if r.Method != http.MethodPost || strings.Contains(target.Route, "*") {
			target.Object = maphash.Comparable(objectSeed, [...]string{r.URL.Host, path, r.URL.RawQuery})
		}
		r.dest = destination{h, target}
	})
	return &r.dest
}
