package wire

import (
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/internal/spool"
)

// stream is the body of a response that outlives its call.
type stream struct {
	source *spool.Spool
	live   *http.Response // its Trailer may be looked at once source has ended
	cancel context.CancelFunc
	// shared says that source will hold all of it, so that many can read it.
	shared bool

	mu        sync.Mutex
	readers   int
	abandoned bool // it has been left by all, and source is being closed
}

// keep lets the body of resp be read after the call. A body of unknown length may
// be silent for as long as it likes, as a watch is. One of known length may not,
// unless its caller is patient.
func (t *try) keep(source *spool.Spool, resp *http.Response, readsAhead bool) *stream {
	s := &stream{source: source, live: resp, cancel: t.call.Keep(), shared: readsAhead && resp.ContentLength > 0}
	switch {
	case s.shared:
	case readsAhead && t.req.Shareable(): // for as long as that may spare others a call: see doAlone
		time.AfterFunc(min(2*time.Since(t.sent), t.req.client.cfg.AttemptTimeout), source.Stop)
	default:
		source.Stop()
	}
	if resp.ContentLength > 0 {
		patience := max(t.req.client.cfg.AttemptTimeout, time.Until(t.req.patience.deadline))
		source.Watch(patience, func() { s.close(context.DeadlineExceeded) })
	}
	return s
}

// join returns a new reader, or nil if it could not get the whole body.
func (s *stream) join() *spool.Reader {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, whole := s.source.Held(); s.abandoned && !whole {
		return nil
	}
	reader := s.source.Open()
	if reader != nil {
		s.readers++
	}
	return reader
}

// leave counts that many readers out, and closes s if none is left.
func (s *stream) leave(readers int, reason error) {
	if abandoned := s.countOut(readers); abandoned {
		s.close(reason)
	}
}

func (s *stream) countOut(readers int) (abandoned bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.readers -= readers
	s.abandoned = s.abandoned || s.readers == 0
	return s.readers == 0
}

func (s *stream) close(reason error) {
	s.source.Close(reason)
	s.cancel()
}

// streamedBody is one caller's view of a stream.
type streamedBody struct {
	reader *spool.Reader
	stream *stream
	resp   *http.Response
	ctx    context.Context // the caller's, until stop
	stop   func()          // ends the watch on that
	ended  func()          // may be called more than once
}

// open returns the body for resp, or nil if the stream is no longer whole. ended
// is called once, when the body has been read, has failed or is closed.
func (s *stream) open(in *http.Request, resp *http.Response, ended func()) io.ReadCloser {
	reader := s.join()
	if reader == nil {
		return nil
	}
	b := &streamedBody{reader: reader, stream: s, resp: resp, ended: sync.OnceFunc(ended)}
	if conn, upgraded := s.live.Body.(io.Writer); upgraded {
		// As with net/http, the connection is now the caller's, whatever its context does.
		b.stop = func() {}
		return &upgradedBody{b, conn}
	}
	var release func()
	b.ctx, release = contextOf(in)
	stop := context.AfterFunc(b.ctx, func() { b.close(context.Cause(b.ctx)) })
	b.stop = func() {
		stop()
		release()
	}
	return b
}

func (b *streamedBody) Read(p []byte) (int, error) {
	n, err := b.reader.Read(p)
	if errors.Is(err, io.EOF) {
		b.setTrailer(b.stream.live.Trailer)
	}
	if err != nil {
		b.stop()
		b.ended()
	}
	return n, err
}

func (b *streamedBody) setTrailer(trailer http.Header) {
	if len(trailer) > 0 && b.resp.Trailer == nil {
		b.resp.Trailer = http.Header{}
	}
	maps.Copy(b.resp.Trailer, trailer.Clone())
}

func (b *streamedBody) Close() error {
	b.stop()
	b.close(spool.ErrClosed)
	return nil
}

func (b *streamedBody) close(reason error) {
	if wasOpen := b.reader.Close(reason); wasOpen {
		b.stream.leave(1, reason)
	}
	b.ended()
}

// upgradedBody is the connection after a 101.
type upgradedBody struct {
	*streamedBody
	io.Writer
}

// CloseWrite closes the sending half of the connection, if it has one.
func (b *upgradedBody) CloseWrite() error {
	if conn, ok := b.Writer.(interface{ CloseWrite() error }); ok {
		return conn.CloseWrite()
	}
	return errors.ErrUnsupported
}
