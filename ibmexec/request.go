package ibmexec

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/google/uuid"
)

// maxBuffered is the largest body that is held in memory, in either direction.
// Only such a body can be shared or sent again.
const maxBuffered = 8 << 20

var errTooLarge = errors.New("ibmexec: the body is too large to hold in memory")

// request is a call in wire format. It is constant, but for its atomic fields.
type request struct {
	method string
	url    *url.URL
	host   string      // the Host header, if it differs
	header http.Header // with canonical keys
	body   []byte
	upload *upload // the whole body instead, if it is too large to hold

	quota     string     // the key of its quota
	streams   bool       // its caller can take a response that is too large to hold
	standsFor []*request // the writes that were merged into it

	sends     atomic.Int32
	ambiguous atomic.Pointer[reply] // the last that left its outcome in doubt
	signing   *signing              // set if the Authenticator is to sign it; its siblings share it
}

// upload is a request body that can be read once.
type upload struct {
	io.Reader
	io.Closer
	length int64
	taken  atomic.Bool // by whoever is to close it
}

const tokenPath = "/identity/token"

// newRequest makes a request that owns u and header.
func (c *Client) newRequest(method string, u *url.URL, header http.Header, body []byte) *request {
	r := &request{method: method, url: u, header: header, body: body, quota: hostOf(u)}
	if strings.HasSuffix(u.Path, tokenPath) {
		// An authenticator can use the transport too, even on an API's host.
		r.quota += tokenPath
		return r
	}
	configured := func(base *url.URL) bool { return base != nil && base.Scheme == u.Scheme && hostOf(base) == r.quota }
	if c.signer != nil && (configured(c.vpc) || configured(c.catalog)) {
		header.Del("Authorization")
		r.signing = new(signing)
	}
	return r
}

// canonical copies h. IBM's SDKs store keys as their callers spelled them.
func canonical(h http.Header) http.Header {
	clean := make(http.Header, len(h))
	for key, values := range h {
		key = http.CanonicalHeaderKey(key)
		clean[key] = append(clean[key], values...)
	}
	return clean
}

// sibling returns a request of our own on behalf of r: with its credentials and
// API version, but without its conditions.
func (r *request) sibling(method, escapedPath string, query url.Values, body []byte) *request {
	params := r.url.Query()
	maps.Copy(params, query)
	u := &url.URL{Scheme: r.url.Scheme, Host: r.url.Host, RawPath: escapedPath, RawQuery: params.Encode()}
	u.Path, _ = url.PathUnescape(escapedPath) // it is made of escaped paths

	header := r.header.Clone()
	maps.DeleteFunc(header, func(key string, _ []string) bool {
		return strings.HasPrefix(key, "If-") || strings.HasPrefix(key, "Content-") || key == "Accept-Encoding"
	})
	header.Set("Accept", "application/json")
	header.Set(requestIDHeader, uuid.NewString())
	if body != nil {
		header.Set("Content-Type", "application/json")
	}
	return &request{
		method: method, url: u, host: r.host, header: header, body: body,
		quota: r.quota, signing: r.signing,
	}
}

const requestIDHeader = "X-Request-Id"

// Headers that differ between calls without changing their meaning.
var incidentalHeaders = []string{
	requestIDHeader, "X-Correlation-Id", "Traceparent", "Tracestate", "User-Agent", "X-Ibmcloud-Sdk-Analytics",
}

// identity spells out who asks, and on what terms. Only requests with the same
// identity may share a call. It holds credentials, so must never be shown.
func (r *request) identity(ignored ...string) string {
	var stack [16]string
	keys := stack[:0]
	for key := range r.header {
		if !slices.Contains(incidentalHeaders, key) && !slices.Contains(ignored, key) {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)

	text := make([]byte, 0, 256)
	add := func(mark byte, s string) { // with its length, so that no two lists read the same
		text = append(append(strconv.AppendInt(text, int64(len(s)), 10), mark), s...)
	}
	add(':', r.url.Scheme)
	add(':', r.host)
	add(':', r.url.User.String())
	add(':', r.url.RawQuery)
	for _, key := range keys {
		add(':', key)
		for _, value := range r.header[key] {
			add('=', value)
		}
	}
	return string(text)
}

func (r *request) conditional() bool {
	for key := range r.header {
		if strings.HasPrefix(key, "If-") {
			return true
		}
	}
	return false
}

// safe reports whether r changes nothing that a read could see.
func (r *request) safe() bool {
	return r.method == http.MethodGet || r.method == http.MethodHead || r.method == http.MethodOptions ||
		strings.HasSuffix(r.url.Path, tokenPath)
}

// idempotent reports whether sending r twice is the same as sending it once.
func (r *request) idempotent() bool {
	switch r.method {
	case http.MethodDelete:
		return true
	case http.MethodPut: // the repeat of a conditional write would fail on its own effect
		return !r.conditional()
	case http.MethodPatch:
		return !r.conditional() && r.isMergePatch()
	}
	return r.safe()
}

func (r *request) isMergePatch() bool {
	return strings.HasPrefix(r.header.Get("Content-Type"), mergePatchType)
}

const mergePatchType = "application/merge-patch+json"

// plainBody undoes the Content-Encoding of a body.
func plainBody(header http.Header, body []byte) ([]byte, error) {
	if !strings.EqualFold(header.Get("Content-Encoding"), "gzip") {
		return body, nil
	}
	unzipped, err := gzip.NewReader(bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	body, err = io.ReadAll(io.LimitReader(unzipped, maxBuffered+1))
	if len(body) > maxBuffered {
		return nil, errTooLarge
	}
	return body, err
}

// decodeBody reads a JSON body, compressed or not.
func decodeBody[T any](header http.Header, body []byte) (value T, err error) {
	if body, err = plainBody(header, body); err == nil {
		err = json.Unmarshal(body, &value)
	}
	return value, err
}
