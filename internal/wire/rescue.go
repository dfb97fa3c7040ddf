package wire

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/internal/spool"
)

// borrowedBody is the body of another's call, which is still coming. Its reader must
// not fail because that call does. So if the body breaks, or has taken half of the time
// that was left, the read is sent again, and goes on in the copy if that is the same body.
type borrowedBody struct {
	original *streamedBody
	copy     func() *Reply // waits for it, and returns nil if there is none
	stop     func()

	read int
	rest *bytes.Reader // of the copy, once the original has failed
}

// borrow returns the body of r for req, which did not make the call.
func (r *Reply) borrow(in *http.Request, req *Request, original *streamedBody) *borrowedBody {
	caller, release := contextOf(in)
	ctx, cancel := context.WithCancel(caller)
	b := &borrowedBody{original: original, copy: sync.OnceValue(func() *Reply { return r.fetchCopy(ctx, req) })}
	var hedge *time.Timer
	if deadline, ok := ctx.Deadline(); ok {
		hedge = time.AfterFunc(time.Until(deadline)/2, func() {
			if r.rest.source.Err() == nil && b.canSwitch() {
				original.close(spool.ErrClosed)
			}
		})
	}
	b.stop = func() {
		if hedge != nil {
			hedge.Stop()
		}
		cancel()
		release()
	}
	return b
}

func (b *borrowedBody) Read(p []byte) (int, error) {
	if b.rest != nil {
		return b.rest.Read(p)
	}
	n, err := b.original.Read(p)
	if b.read += n; err == nil {
		return n, nil
	}
	defer b.stop()
	if err == io.EOF || !b.canSwitch() || b.read > len(b.copy().Body) { //nolint:errorlint // EOF is never wrapped
		return n, err
	}
	b.rest = bytes.NewReader(b.copy().Body[b.read:])
	b.original.setTrailer(b.copy().Head.Trailer)
	return b.rest.Read(p)
}

// canSwitch reports whether there is a copy, which begins as the original has so far.
func (b *borrowedBody) canSwitch() bool {
	return b.copy() != nil && bytes.HasPrefix(b.copy().Body, b.original.stream.source.Held())
}

func (b *borrowedBody) Close() error {
	b.stop()
	return b.original.Close()
}

// describingHeaders say which body follows. The caller has those of the original.
var describingHeaders = []string{
	"Etag", "Last-Modified", "Content-Type", "Content-Encoding", "Content-Range", "Content-Md5", "Digest", "Content-Digest", "Repr-Digest",
}

// fetchCopy sends req again, and returns the reply if its head is that of r. All who
// borrowed r share that call.
func (r *Reply) fetchCopy(ctx context.Context, req *Request) *Reply {
	again := req.client.NewRequest(req.Method, req.URL, req.Header, nil)
	again.inherit(req)
	again.Route, again.captured = req.Route, req.captured
	reply, err := req.client.reads.Submit(ctx, again).Await(ctx)
	if err != nil || reply.Head.StatusCode != r.Head.StatusCode || int64(len(reply.Body)) != r.Head.ContentLength {
		return nil
	}
	differs := func(name string) bool { return !slices.Equal(reply.Head.Header[name], r.Head.Header[name]) }
	if slices.ContainsFunc(describingHeaders, differs) {
		return nil
	}
	return reply
}
