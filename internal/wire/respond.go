package wire

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
)

// Respond takes req, which was captured from in, through dispatch, and returns
// what a RoundTripper should. When retries end or a write's outcome is unknown,
// that is the last real response to req. Only if there is none is it an error.
func (c *Client) Respond(in *http.Request, req *Request, dispatch func(context.Context, *Request) (*Reply, error)) (*http.Response, error) {
	ctx, release := contextOf(in)
	defer release()
	h := req.destination().host
	h.callers.Add(1)
	defer h.callers.Add(-1)
	defer req.replies.release()
	req.takePatience(ctx)
	streaming := false
	defer func() {
		if !streaming { // a stream may be the answer to an upload that goes on
			req.closeUpload()
		}
	}()

	r, err := dispatch(ctx, req)
	for mayResend := req.Shareable(); ; mayResend = false {
		if err != nil {
			if r = req.lastReply(err); r == nil || errors.Is(ctx.Err(), context.Canceled) {
				return nil, asNetError(ctx, err)
			}
		}
		if resp := r.response(in, req); resp != nil {
			streaming = r.rest != nil
			return resp, nil
		}
		// A failure has had its retries, and is as true without its cookie.
		if !mayResend || ctx.Err() != nil || r.failed && r.rest == nil {
			return r.remains(in), nil
		}
		// The response to the shared call could only go to one, and went to another.
		r, err = c.reads.doAlone(ctx, req, r)
	}
}

func (r *Request) closeUpload() {
	if r.captured.upload != nil {
		r.captured.upload.close()
	}
}

// response returns a caller's own copy of r, or nil if r can go to one caller
// only and another has taken it.
func (r *Reply) response(in *http.Request, req *Request) *http.Response {
	if (r.private || r.rest != nil) && !r.taken.CompareAndSwap(false, true) && (r.private || !r.rest.shared) {
		return nil
	}
	resp := r.head(in)
	if r.rest == nil {
		resp.Body = newHeldBody(r.Body, r.ReadErr)
		return resp
	}
	resp.Body = r.rest.open(in, resp, func() {
		req.closeUpload()
		if !req.Safe { // a write may take effect at any point of its response
			req.client.Wrote(req)
		}
	})
	if resp.Body == nil {
		return nil
	}
	if body, ok := resp.Body.(*streamedBody); ok && r.rest.shared && r.To != req && req.Shareable() && !r.failed {
		resp.Body = r.borrow(req, body)
	}
	return resp
}

// remains returns what can be given of a reply that is no longer to be had whole.
func (r *Reply) remains(in *http.Request) *http.Response {
	resp := r.head(in)
	resp.Body = newHeldBody(r.Body, r.ReadErr)
	if r.rest != nil {
		resp.Body = newHeldBody(r.Body, io.ErrUnexpectedEOF)
	}
	if r.private {
		resp.Header.Del("Set-Cookie")
	}
	return resp
}

func (r *Reply) head(in *http.Request) *http.Response {
	resp := *r.Head
	resp.Request, resp.Header, resp.Trailer = in, resp.Header.Clone(), resp.Trailer.Clone()
	return &resp
}

// heldBody ends the way that the real body did.
type heldBody struct {
	data bytes.Reader
	err  error
}

func newHeldBody(data []byte, err error) io.ReadCloser {
	if len(data) == 0 && err == nil {
		return http.NoBody
	}
	return &heldBody{*bytes.NewReader(data), err}
}

func (b *heldBody) Read(p []byte) (int, error) {
	if b.data.Len() == 0 && b.err != nil {
		return 0, b.err
	}
	return b.data.Read(p)
}

func (*heldBody) Close() error { return nil }
