package wire

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"net/http"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/spool"
)

const (
	// smallBody fits in any socket's buffer, so its progress says nothing.
	smallBody = 16 << 10
	// A socket takes in megabytes long before the server has them, and their
	// progress from there cannot be seen. So an upload may stand still for one more
	// AttemptTimeout for each drainBytes written, up to what sockets can hold.
	drainBytes = 1 << 20
	maxDrains  = 4
)

// attachBody gives out the body of req for one try. It returns what watches the
// body's progress, or nil if it is too small to need that.
func (t *try) attachBody(out *http.Request) (*progress, error) {
	req := t.req
	out.ContentLength, out.TransferEncoding, out.Trailer = req.captured.length, req.captured.encoding, req.captured.trailer.Clone()
	if !req.captured.hasBody {
		if out.ContentLength = int64(len(req.Body)); len(req.Body) == 0 {
			return nil, nil
		}
	}
	var p *progress
	if !req.Buffered() || len(req.Body) > smallBody {
		p = &progress{call: t.call, timeout: req.client.cfg.AttemptTimeout, connected: t.trace.connected}
	}

	if upload := req.captured.upload.current(); upload != nil {
		reader := upload.Open()
		if reader == nil {
			return nil, upload.Err()
		}
		out.Body = &uploadBody{reader, upload, p, out.Trailer, req.captured.liveTrailer}
		return p, nil
	}
	open := func() io.ReadCloser {
		if p == nil {
			return io.NopCloser(bytes.NewReader(req.Body))
		}
		return io.NopCloser(io.TeeReader(bytes.NewReader(req.Body), p))
	}
	out.Body = open()
	// With GetBody, HTTP/2 resends even what the server may have acted on. HTTP/1
	// does so only if it wrote nothing, or sees an idempotency key, even a blank one.
	if req.Idempotent || req.destination().host.http1.Load() && req.Header["Idempotency-Key"] == nil && req.Header["X-Idempotency-Key"] == nil {
		out.GetBody = func() (io.ReadCloser, error) { return open(), nil }
	}
	return p, nil
}

// uploadBody is one try's view of a body that is not held whole.
type uploadBody struct {
	reader               *spool.Reader
	source               *spool.Spool
	progress             *progress
	trailer, liveTrailer http.Header
}

func (b *uploadBody) Read(p []byte) (int, error) {
	n, err := b.reader.Read(p)
	_, _ = b.progress.Write(p[:n])
	if errors.Is(err, io.EOF) && b.trailer != nil {
		maps.Copy(b.trailer, b.liveTrailer)
	}
	return n, err
}

// Close leaves a source that has more to give open, for another try.
func (b *uploadBody) Close() error {
	if b.reader.Close(spool.ErrClosed); b.source.Err() != nil {
		b.source.Close(spool.ErrClosed)
	}
	return nil
}

// progress keeps a call from timing out while its request's body is moving.
type progress struct {
	call      attempt.Call
	timeout   time.Duration
	connected func() bool // there is a socket, and so a buffer

	mu      sync.Mutex
	written int64
	ticks   int64       // that are left of the time for the socket to drain
	timer   *time.Timer // stopped by stop
	stopped bool
}

// Write counts bytes that were given to Base.
func (p *progress) Write(data []byte) (int, error) {
	if len(data) == 0 {
		return 0, nil
	}
	p.call.Moved()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.written += int64(len(data))
	if p.ticks = min(2*p.written/drainBytes, 2*maxDrains); p.ticks > 0 && !p.stopped && p.connected() {
		if p.timer == nil {
			p.timer = time.AfterFunc(p.timeout/2, p.tick)
		} else {
			p.timer.Reset(p.timeout / 2)
		}
	}
	return len(data), nil
}

func (p *progress) tick() {
	p.call.Moved()
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ticks--; p.ticks > 0 && !p.stopped {
		p.timer.Reset(p.timeout / 2)
	}
}

func (p *progress) stop() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stopped = true; p.timer != nil {
		p.timer.Stop()
	}
}
