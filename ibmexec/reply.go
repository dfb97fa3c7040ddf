package ibmexec

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

// reply is a response that has been read, and can be handed to many callers.
type reply struct {
	head     *http.Response // its Body is not to be used
	body     []byte
	readErr  error // why body is cut short
	rest     *rest // what follows body, if the whole is too large to hold
	to       *request
	sent     time.Time
	received time.Time
}

// rest is the unread end of a response. It can go to one caller only.
type rest struct {
	body   io.ReadCloser
	cancel context.CancelFunc
	taken  atomic.Bool
}

// readReply reads resp, and calls cancel when it is done with it.
func readReply(req *request, resp *http.Response, cancel context.CancelFunc) *reply {
	r := &reply{head: resp, to: req}
	source := resp.Body
	if source == nil {
		source = http.NoBody
	}
	if resp.Header == nil {
		resp.Header = http.Header{}
	}
	endless := req.streams && isStream(resp)
	if !endless {
		r.body, r.readErr = readUpTo(source, resp.ContentLength)
	}
	r.received = time.Now()
	if endless || r.readErr == nil && len(r.body) > maxBuffered {
		if req.streams {
			r.rest = &rest{body: source, cancel: cancel}
			return r
		}
		r.readErr = errTooLarge
	}
	_ = source.Close() // it has been read, or has failed already
	cancel()
	return r
}

func isStream(resp *http.Response) bool {
	const events = "text/event-stream"
	kind := resp.Header.Get("Content-Type")
	return resp.StatusCode == http.StatusSwitchingProtocols ||
		resp.StatusCode == http.StatusOK && len(kind) >= len(events) && strings.EqualFold(kind[:len(events)], events)
}

// readUpTo reads one byte more than maxBuffered, if there is that much.
func readUpTo(source io.Reader, length int64) ([]byte, error) {
	body := make([]byte, 0, min(max(length, 0), 1<<20)+1)
	for len(body) <= maxBuffered {
		if len(body) == cap(body) {
			body = slices.Grow(body, max(512, len(body)))
		}
		n, err := source.Read(body[len(body):min(cap(body), maxBuffered+1)])
		body = body[:len(body)+n]
		if err == io.EOF {
			break
		} else if err != nil {
			return body, err
		}
	}
	return body, nil
}

// discard releases a reply that no caller takes.
func (r *reply) discard() {
	if r.rest != nil && r.rest.taken.CompareAndSwap(false, true) {
		_ = r.rest.body.Close()
		r.rest.cancel()
	}
}

// restated returns the answer that a request would have got, when r has shown
// that it took effect. It keeps r's headers, but for those about r's body.
func (r *reply) restated(status int, body []byte) *reply {
	head := *r.head
	head.StatusCode, head.Status = status, fmt.Sprintf("%d %s", status, http.StatusText(status))
	head.ContentLength, head.TransferEncoding, head.Trailer = int64(len(body)), nil, nil
	head.Header = head.Header.Clone()
	for _, key := range []string{"Content-Type", "Content-Length", "Content-Encoding", "Etag"} {
		head.Header.Del(key)
	}
	if body != nil {
		head.Header.Set("Content-Type", "application/json")
		head.Header.Set("Content-Length", strconv.Itoa(len(body)))
	}
	return &reply{head: &head, body: body, to: r.to, sent: r.sent, received: r.received}
}

// response returns a caller's own copy of r. It returns nil if r was too large
// to hold and another caller has taken it.
func (r *reply) response(req *http.Request) *http.Response {
	resp := *r.head
	resp.Request, resp.Header = req, resp.Header.Clone()
	if r.rest == nil {
		resp.Trailer = resp.Trailer.Clone()
		resp.Body = &heldBody{*bytes.NewReader(r.body), r.readErr}
		return &resp
	}
	if !r.rest.taken.CompareAndSwap(false, true) {
		return nil
	}
	stop := context.AfterFunc(req.Context(), r.rest.cancel)
	body := &streamedBody{io.MultiReader(bytes.NewReader(r.body), r.rest.body), r.rest, stop}
	resp.Body = body
	if writer, upgraded := r.rest.body.(io.Writer); upgraded {
		resp.Body = struct {
			io.ReadCloser
			io.Writer
		}{body, writer}
	}
	return &resp
}

// heldBody ends the way that the real body did.
type heldBody struct {
	data bytes.Reader
	err  error
}

func (b *heldBody) Read(p []byte) (int, error) {
	if b.data.Len() == 0 && b.err != nil {
		return 0, b.err
	}
	return b.data.Read(p)
}

func (*heldBody) Close() error { return nil }

type streamedBody struct {
	io.Reader
	rest *rest
	stop func() bool
}

func (b *streamedBody) Close() error {
	b.stop()
	defer b.rest.cancel()
	return b.rest.body.Close()
}

// decode reads the JSON body of a successful reply.
func decode[T any](r *reply) (T, error) {
	value, err := decodeBody[T](r.head.Header, r.body)
	if r.head.StatusCode >= http.StatusMultipleChoices {
		return value, newError(r, nil)
	}
	if err != nil {
		return value, newError(r, err)
	}
	return value, nil
}
