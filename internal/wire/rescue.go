package wire

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/internal/instant"
	"github.com/sluice-actors/sluice/internal/spool"
	"github.com/sluice-actors/sluice/messages"
)

// borrowedBody is the body of another's call, which is still coming. Its reader must
// not fail because that call does. So if the body breaks, or the call has taken half of
// the reader's time, the read is sent again. The reader goes on in that copy when the
// original has no more for it, provided that the two cannot be told apart so far.
type borrowedBody struct {
	*streamedBody
	copy   func() *Reply           // waits for it, and returns nil if there is none
	wanted context.Context         // ends with the caller's context, and with the body
	end    context.CancelCauseFunc // with what further reads return

	given int           // bytes of the original
	rest  *bytes.Reader // of the copy, once the reader has gone over to that
}

// borrow returns the body of r for req, which did not make the call.
func (r *Reply) borrow(req *Request, original *streamedBody) *borrowedBody {
	b := &borrowedBody{streamedBody: original}
	b.wanted, b.end = context.WithCancelCause(original.ctx)
	again := sync.OnceValue(func() *messages.Future[*Reply] { return req.client.reads.Submit(b.wanted, req.repeated(b.wanted)) })
	b.copy = func() *Reply { return r.twin(again().Await(b.wanted)) }
	if deadline, ok := b.wanted.Deadline(); ok {
		joined := instant.Later(req.sharedSince, r.Sent)
		hedge := time.AfterFunc(time.Until(deadline)-deadline.Sub(joined)/2, func() {
			if _, whole := r.rest.source.Held(); !whole && b.copy() != nil {
				original.reader.Interrupt()
			}
		})
		context.AfterFunc(b.wanted, func() { hedge.Stop() })
	}
	return b
}

func (b *borrowedBody) Read(p []byte) (n int, err error) {
	switch {
	case b.wanted.Err() != nil:
		err = context.Cause(b.wanted)
	case b.rest != nil:
		n, err = b.rest.Read(p)
	default:
		n, err = b.readOriginal(p)
	}
	if err != nil {
		b.end(err)
		b.close(err)
		b.stop()
	}
	return n, err
}

func (b *borrowedBody) readOriginal(p []byte) (int, error) {
	n, err := b.reader.Read(p)
	switch b.given += n; {
	case err == io.EOF: //nolint:errorlint // EOF is never wrapped
		b.setTrailer(b.stream.live.Trailer)
	case err == nil || n > 0:
		return n, nil
	case b.switchToCopy():
		return b.rest.Read(p)
	case b.wanted.Err() != nil:
		err = context.Cause(b.wanted)
	case errors.Is(err, spool.ErrInterrupted):
		return b.readOriginal(p)
	}
	return n, err
}

// switchToCopy reports whether there is a copy that begins with what the reader has had.
func (b *borrowedBody) switchToCopy() bool {
	reply := b.copy()
	held, _ := b.stream.source.Held()
	if reply == nil || b.wanted.Err() != nil || len(held) < b.given || !bytes.HasPrefix(reply.Body, held[:b.given]) {
		return false
	}
	b.rest = bytes.NewReader(reply.Body[b.given:])
	b.setTrailer(reply.Head.Trailer)
	b.close(spool.ErrClosed)
	return true
}

func (b *borrowedBody) Close() error {
	b.end(spool.ErrClosed)
	return b.streamedBody.Close()
}

// repeated returns a read like r, for a caller that needs the whole body.
func (r *Request) repeated(ctx context.Context) *Request {
	again := r.client.NewRequest(r.Method, r.URL, r.Header, nil)
	again.inherit(r)
	again.Route, again.captured = r.Route, r.captured
	again.takePatience(ctx)
	return again
}

// twin returns the reply of another call if r's head is as true of it, or else nil.
func (r *Reply) twin(reply *Reply, err error) *Reply {
	if refusal := Refused(err); refusal != nil {
		reply = refusal.Reply
	}
	if reply == nil || reply.private || reply.Head.StatusCode != r.Head.StatusCode ||
		int64(len(reply.Body)) != r.Head.ContentLength || !describeOneBody(r.Head.Header, reply.Head.Header) {
		return nil
	}
	return reply
}

// aboutTheCall matches the names of headers that say nothing of a response's body.
var aboutTheCall = regexp.MustCompile(`(?i)request|correlation|transaction|trace|span|rate-?limit|timing|(run|response-|service-)time|` +
	`^(date|age|expires|keep-alive|cf-ray|x-amz-id-2)$`)

// describeOneBody reports whether two headers have the same strong ETag, or else differ
// in nothing that might be a checksum or a version.
func describeOneBody(a, b http.Header) bool {
	tagged := strings.HasPrefix(a.Get("Etag"), `"`)
	matters := func(h http.Header) http.Header {
		h = maps.Clone(h)
		maps.DeleteFunc(h, func(name string, _ []string) bool {
			if tagged {
				return name != "Etag" && !strings.HasPrefix(name, "Content-")
			}
			return aboutTheCall.MatchString(name)
		})
		return h
	}
	return maps.EqualFunc(matters(a), matters(b), slices.Equal)
}
