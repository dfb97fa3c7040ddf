package wire

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/sluice-actors/sluice/internal/spool"
)

const (
	// MaxBuffered is the largest body that is held in memory, in either direction.
	// Only such a body can be shared or sent again.
	MaxBuffered = 8 << 20
	// holdFor is how long a body is waited for before it is passed on as it comes.
	// That is a few round trips, which is what most that are not streams take.
	holdFor = 250 * time.Millisecond
	// holdErrorFor outlasts the retransmission of a packet or two.
	holdErrorFor = 2 * time.Second
	// noHost names the quota of URLs that have no host.
	noHost = "no-host"
)

// captured is the rest of what a caller's request says about how to send it.
type captured struct {
	spelled  http.Header // the header as the caller spelled it, if that is kept and differs
	length   int64       // the ContentLength: with a body, 0 or less if it is unknown
	encoding []string
	hasBody  bool
	close    bool

	upload *uploadSource // the body, unless it is in Request.Body
	// trailer is a copy. The caller fills in liveTrailer while an upload is read,
	// so that may be looked at only once the upload has ended.
	trailer, liveTrailer http.Header
}

// Capture copies in, and sees to it that its body is closed, provided that the
// Request is given to [Client.Respond]. It refuses at once what net/http would,
// in the same words.
func (c *Client) Capture(in *http.Request) (*Request, error) {
	hasBody := in.Body != nil && in.Body != http.NoBody
	if err := validate(in, c.cfg.Rules.AnyURL); err != nil {
		if hasBody {
			_ = in.Body.Close()
		}
		return nil, err
	}
	req := c.NewRequest(cmp.Or(in.Method, http.MethodGet), new(*in.URL), Canonical(in.Header), nil)
	req.Quota = cmp.Or(req.Quota, noHost)
	if in.Host != in.URL.Host {
		req.Host = in.Host
	}
	req.captured = captured{encoding: slices.Clone(in.TransferEncoding), hasBody: hasBody, close: in.Close, trailer: in.Trailer.Clone()}
	if c.cfg.Rules.KeepSpelling && !isCanonical(in.Header) {
		req.captured.spelled = in.Header.Clone()
	}
	if !hasBody {
		return req, nil
	}
	req.captured.length = in.ContentLength
	ctx, release := contextOf(in)
	defer release()
	if err := req.captureBody(ctx, in); err != nil {
		return nil, asNetError(ctx, err)
	}
	return req, nil
}

func (r *Request) captureBody(ctx context.Context, in *http.Request) error {
	limit, length := MaxBuffered+1, cmp.Or(in.ContentLength, -1)
	if length > MaxBuffered {
		limit = 0
	}
	source := spool.Start(in.Body, length, limit)
	body, err := source.Wait(ctx, holdFor)
	if err == nil && ctx.Err() == nil {
		r.captured.upload, r.captured.liveTrailer = &uploadSource{body: source, getBody: in.GetBody}, in.Trailer
		return nil
	}
	source.Close(spool.ErrClosed)
	switch {
	case err != io.EOF: //nolint:errorlint // EOF is never wrapped
		return cmp.Or(ctx.Err(), err)
	case length > 0 && length != int64(len(body)):
		return fmt.Errorf("http: ContentLength=%d with Body length %d", length, len(body))
	}
	r.Body, r.captured.trailer = body, in.Trailer.Clone()
	return nil
}

func isCanonical(h http.Header) bool {
	for key := range h {
		if key != http.CanonicalHeaderKey(key) {
			return false
		}
	}
	return true
}

// validate spares a request that can never be sent its wait for a permit.
func validate(in *http.Request, anyURL bool) error {
	switch {
	case in.URL == nil:
		return errors.New("http: nil Request.URL")
	case !anyURL && in.URL.Scheme != "http" && in.URL.Scheme != "https":
		return fmt.Errorf("unsupported protocol scheme %q", in.URL.Scheme)
	case in.Method != "" && !httpguts.ValidHeaderFieldName(in.Method): // both are tokens
		return fmt.Errorf("net/http: invalid method %q", in.Method)
	case !anyURL && in.URL.Host == "":
		return errors.New("http: no Host in request URL")
	case in.Body == nil && in.ContentLength != 0:
		return fmt.Errorf("http: Request.ContentLength=%d with nil Body", in.ContentLength)
	}
	return cmp.Or(validateFields("header", in.Header), validateFields("trailer", in.Trailer))
}

func validateFields(kind string, fields http.Header) error {
	for name, values := range fields {
		if !httpguts.ValidHeaderFieldName(name) {
			return fmt.Errorf("net/http: invalid %s field name %q", kind, name)
		}
		for _, value := range values {
			if !httpguts.ValidHeaderFieldValue(value) { // which may be a secret
				return fmt.Errorf("net/http: invalid %s field value for %q", kind, name)
			}
		}
	}
	return nil
}
