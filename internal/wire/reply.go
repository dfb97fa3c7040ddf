package wire

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/sluice-actors/sluice/internal/hint"
	"github.com/sluice-actors/sluice/internal/spool"
)

// ErrTooLarge is why a body above MaxBuffered is cut short for a request that
// does not stream.
var ErrTooLarge = errors.New("the body is too large to hold in memory")

// Reply is a response that has been read. It is constant, and can be handed to
// many callers.
type Reply struct {
	Head *http.Response // its Body is not to be used
	// Body is only the start if the request Streams and the rest is still coming.
	Body    []byte
	ReadErr error // why Body is cut short
	// To is nil if the reply was recalled from memory.
	To             *Request
	Sent, Received time.Time

	rest    *stream // the whole body, if it is still coming
	private bool    // it may go to one caller only
	failed  bool    // it is a fault or a refusal, and not the API's last word
	taken   atomic.Bool
}

// receive reads resp, as far as it is worth waiting for.
func (t *try) receive(ctx context.Context, resp *http.Response) *Reply {
	if resp.Header == nil {
		resp.Header = http.Header{}
	}
	r := &Reply{Head: resp, To: t.req}
	switch {
	case resp.Body == nil || resp.Body == http.NoBody:
	case t.req.Method == http.MethodHead, resp.StatusCode == http.StatusNotModified:
		_ = resp.Body.Close() // its ContentLength is that of a body that is not sent
	case t.req.Streams:
		t.hold(ctx, r)
	default:
		r.Body, r.ReadErr = t.readAll(resp)
		_ = resp.Body.Close() // it has been read, or has failed already
	}
	if r.ReadErr != nil {
		r.ReadErr = causeOf(ctx, r.ReadErr)
	}
	r.Received = time.Now()
	return r
}

func (t *try) readAll(resp *http.Response) ([]byte, error) {
	body := spool.Buffer(resp.ContentLength, MaxBuffered)
	for len(body) <= MaxBuffered {
		t.call.Moved()
		grown, room := spool.Room(body, MaxBuffered+1)
		n, err := resp.Body.Read(room)
		if body = grown[:len(body)+n]; err == io.EOF {
			return body, nil
		} else if err != nil {
			return body, err
		}
	}
	return body, ErrTooLarge
}

// hold waits a moment for the whole body. Only then can a cut be mended by
// another try, or the reply be remembered. What takes longer becomes a stream.
func (t *try) hold(ctx context.Context, r *Reply) {
	resp, limit := r.Head, MaxBuffered+1
	if endless := isStream(t.req.Method, resp); resp.StatusCode < http.StatusBadRequest && (endless || resp.ContentLength > MaxBuffered) {
		limit = 0
	} else if resp.ContentLength > MaxBuffered {
		limit = hint.MaxBody + 1
	}
	// net/http writes the trailer into resp when the body ends.
	head := *resp
	head.Trailer = resp.Trailer.Clone()

	t.call.Moved()
	source := spool.Start(resp.Body, resp.ContentLength, limit)
	var err error
	if r.Body, err = source.Wait(ctx, min(holdTime(resp), t.req.client.cfg.AttemptTimeout/2)); err == nil {
		err = context.Cause(ctx)
	}
	if err == nil {
		r.Head, r.rest = new(head), t.keep(source, resp, limit > MaxBuffered)
		return
	}
	if source.Close(err); err != io.EOF { //nolint:errorlint // EOF is never wrapped
		r.Head, r.ReadErr = new(head), err
	}
}

// holdTime is longer for a short error, whose body may show it to be a refusal.
func holdTime(resp *http.Response) time.Duration {
	if resp.StatusCode >= http.StatusBadRequest && resp.ContentLength > 0 && resp.ContentLength <= hint.MaxBody {
		return holdErrorFor
	}
	return holdFor
}

// streamTypes are sent as things happen, so nobody should wait for their end.
var streamTypes = []string{"text/event-stream", "application/x-ndjson", "application/jsonl", "application/json-seq", "application/grpc", "multipart/x-mixed-replace"}

func isStream(method string, resp *http.Response) bool {
	return resp.StatusCode == http.StatusSwitchingProtocols || method == http.MethodConnect ||
		resp.ContentLength <= 0 && slices.ContainsFunc(streamTypes, func(kind string) bool { return hasMediaType(resp.Header, kind) })
}

// Whole reports whether Body is all of the body.
func (r *Reply) Whole() bool { return r.rest == nil && r.ReadErr == nil }

// completed returns r with all of its body, if that was still coming and has now been
// read ahead, and if others may have it. Otherwise it returns nil.
func (r *Reply) completed() *Reply {
	if r.rest == nil || r.private || r.failed {
		return nil
	}
	body, whole := r.rest.source.Held()
	if !whole {
		return nil
	}
	head := *r.Head
	head.Trailer = r.rest.live.Trailer
	return &Reply{Head: &head, Body: body, To: r.To, Sent: r.Sent, Received: r.Received}
}

// Discard releases a reply that no caller has taken.
func (r *Reply) Discard() {
	if r != nil && r.rest != nil && r.taken.CompareAndSwap(false, true) {
		r.rest.leave(0, spool.ErrClosed)
	}
}

// Restated returns the answer that a request would have got, when r has shown
// that it took effect. It keeps r's headers, but for those about r's body.
func (r *Reply) Restated(status int, jsonBody []byte) *Reply {
	head := *r.Head
	head.StatusCode, head.Status = status, fmt.Sprintf("%d %s", status, http.StatusText(status))
	head.ContentLength, head.TransferEncoding, head.Trailer = int64(len(jsonBody)), nil, nil
	head.Header = head.Header.Clone()
	for _, key := range []string{"Content-Type", "Content-Length", "Content-Encoding", "Etag"} {
		head.Header.Del(key)
	}
	if jsonBody != nil {
		head.Header.Set("Content-Type", "application/json")
		head.Header.Set("Content-Length", strconv.Itoa(len(jsonBody)))
	}
	return &Reply{Head: &head, Body: jsonBody, To: r.To, Sent: r.Sent, Received: r.Received}
}

func isGzip(header http.Header) bool {
	return strings.EqualFold(header.Get("Content-Encoding"), "gzip")
}

// PlainBody undoes the Content-Encoding of a body.
func PlainBody(header http.Header, body []byte) ([]byte, error) {
	if !isGzip(header) {
		return body, nil
	}
	unzipped, err := gzip.NewReader(bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	body, err = io.ReadAll(io.LimitReader(unzipped, MaxBuffered+1))
	if len(body) > MaxBuffered {
		return nil, ErrTooLarge
	}
	return body, err
}

// DecodeBody reads a JSON body, compressed or not.
func DecodeBody[T any](header http.Header, body []byte) (value T, err error) {
	if body, err = PlainBody(header, body); err == nil {
		err = json.Unmarshal(body, &value)
	}
	return value, err
}
