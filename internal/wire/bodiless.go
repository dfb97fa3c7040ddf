package wire

import (
	"context"
	"io"
	"net/http"
	"net/http/httptrace"
	"strings"
	"sync"
)

// HTTP/2 in net/http sends a request without a body again by itself: after a GOAWAY,
// by which the server has not acted on it, and after a PROTOCOL_ERROR, by which it
// may have. It says which it was only for a request whose body it cannot replay.
// An empty body from the start would cost the "Content-Length: 0" on which some
// servers insist. So a write that must not be sent twice is given its empty body once
// net/http has settled its length and is writing its headers.
//
// That reaches net/http only if nothing has copied the request. Behind any other
// Base, sendTrace stops the second send, and the write ends in doubt.

// lateBody gives a request an empty body as HTTP/2 writes its headers.
type lateBody struct {
	out *http.Request // set before it is sent

	// net/http reads Body when a request is cancelled, without waiting for the
	// goroutine that writes the headers. mu keeps the two apart.
	mu sync.Mutex
}

// needsLateBody reports whether r is such a write, and goes straight to net/http.
func (r *Request) needsLateBody() bool {
	_, direct := r.base().(*http.Transport)
	return direct && !r.Idempotent && !r.captured.hasBody && len(r.Body) == 0
}

// watch returns the context for b.out. It ends with parent, which must end.
func (b *lateBody) watch(parent context.Context) context.Context {
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(parent))
	context.AfterFunc(parent, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		cancel(context.Cause(parent))
	})
	return httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{WroteHeaderField: func(key string, values []string) {
		// A dialer may make requests of its own with this context.
		if key != ":path" || values[0] != b.out.URL.RequestURI() {
			return
		}
		b.mu.Lock()
		defer b.mu.Unlock()
		if ctx.Err() == nil {
			b.out.Body = io.NopCloser(strings.NewReader(""))
		}
	}})
}
