package ibmexec

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/messages"
)

// Transport returns a RoundTripper that sends requests through the Client's
// batchers. It knows VPC and catalog routes by their paths, and paces whatever
// else it is given. Priority and tenant come from the request's context.
//
// Each caller gets its own response, with the API's status, headers and bytes.
// When retries run out or a write's outcome is unknown, that is the last real
// response to the request; only if there is none is an error returned.
//
// A body above 8 MiB, in either direction, passes through paced, but neither
// shared nor repeated.
//
// Leave the SDK's own retries off: they repeat a POST blindly. An
// http.Client.Timeout counts the time that a request waits for its turn.
func (c *Client) Transport() http.RoundTripper { return transport{c} }

type transport struct{ client *Client }

func (t transport) RoundTrip(in *http.Request) (*http.Response, error) {
	ctx, submitted := in.Context(), time.Now()
	req, err := t.client.capture(in)
	if err != nil {
		return nil, err
	}
	if up := req.upload; up != nil {
		defer func() {
			if up.taken.CompareAndSwap(false, true) { // it was never sent
				_ = up.Close()
			}
		}()
	}

	r, err := t.client.dispatch(ctx, req)
	if err == nil {
		if resp := r.response(in); resp != nil {
			return resp, nil
		}
		// The shared response was too large to hold, and went to another caller.
		if r, err = t.client.others.Do(ctx, &plainCall{request: req}); err == nil {
			return r.response(in), nil
		}
	}
	if r := lastReply(req, submitted, err); r != nil && ctx.Err() == nil {
		return r.response(in), nil
	}
	return nil, err
}

// lastReply returns the response that stands for the failure of req, or nil. An
// error may also wrap the response to a poll, or the one to somebody else that
// paused the quota.
func lastReply(req *request, submitted time.Time, err error) *reply {
	if errors.Is(err, messages.ErrOutcomeUnknown) {
		return req.ambiguous.Load() // a later refusal would read as "nothing was done"
	}
	e, ok := errors.AsType[*Error](err)
	if !ok || e.reply == nil {
		return nil
	}
	to := e.reply.to
	if to == req || slices.Contains(to.standsFor, req) {
		return e.reply
	}
	lent, isLent := errors.AsType[attempt.Borrowed](err)
	before := isLent && errors.Is(lent, e) && e.reply.received.Before(submitted)
	if !before && req.method != http.MethodPost && to.method == req.method && to.quota == req.quota &&
		to.url.EscapedPath() == req.url.EscapedPath() && to.identity(bodyHeaders...) == req.identity(bodyHeaders...) {
		return e.reply // to a call that req shared
	}
	return nil
}

// dispatch takes req to the batcher for its route.
func (c *Client) dispatch(ctx context.Context, req *request) (*reply, error) {
	route := c.routeOf(req)
	shareable := len(req.body) == 0 && req.header.Get("Upgrade") == ""
	switch {
	case req.upload != nil:
	case route.kind == routeCreate:
		return c.creates.Do(ctx, newCreation(ctx, req))
	case route.kind == routeBalancer:
		return c.poolWrites.Do(ctx, newPoolWrite(req, route))
	case route.kind == routePricing && shareable:
		req.streams = true
		return c.pricing.Do(c.asRead(ctx, req))
	case route.kind == routeRead && shareable:
		req.streams = true
		return c.reads.Do(c.asRead(ctx, req))
	}
	req.streams = true
	return c.others.Do(ctx, &plainCall{request: req})
}

// capture copies in. It closes the body, unless that becomes an upload.
func (c *Client) capture(in *http.Request) (*request, error) {
	hasBody := in.Body != nil && in.Body != http.NoBody
	if in.URL == nil || in.URL.Host == "" || in.URL.Scheme != "http" && in.URL.Scheme != "https" {
		if hasBody {
			_ = in.Body.Close()
		}
		return nil, errors.New("ibmexec: the request needs an http or https URL with a host")
	}
	req := c.newRequest(cmp.Or(in.Method, http.MethodGet), new(*in.URL), canonical(in.Header), nil)
	if in.Host != in.URL.Host {
		req.host = in.Host
	}
	if !hasBody {
		return req, nil
	}

	closer := closeOnce(sync.OnceValue(in.Body.Close))
	stop := context.AfterFunc(in.Context(), func() { _ = closer.Close() }) // the only way to interrupt a read
	body, err := readUpTo(in.Body, in.ContentLength)
	stop()
	if err == nil && len(body) > maxBuffered {
		req.upload = &upload{Reader: io.MultiReader(bytes.NewReader(body), in.Body), Closer: closer, length: in.ContentLength}
		return req, nil
	}
	_ = closer.Close()
	if err == nil && in.ContentLength > 0 && in.ContentLength != int64(len(body)) {
		err = errors.New("its length is not the ContentLength")
	}
	if err != nil {
		return nil, fmt.Errorf("ibmexec: reading the request's body: %w", cmp.Or(in.Context().Err(), err))
	}
	req.body = body
	return req, nil
}

type closeOnce func() error

func (c closeOnce) Close() error { return c() }
