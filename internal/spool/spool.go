// Package spool reads a body ahead into memory, so that it can be read again or
// by several readers, and yet reaches each of them as it comes.
package spool

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/messages"
)

// ErrClosed is what a Reader returns once it, or its Spool, has been closed.
var ErrClosed = errors.New("http: read on a closed body")

// Spool holds the start of a source, up to a limit. What follows the limit can
// go to one Reader only. It is safe for concurrent use.
type Spool struct {
	source io.ReadCloser
	filled chan struct{} // closed when the goroutine that reads ahead has ended
	closed chan struct{} // closed when source is

	mu      sync.Mutex
	changed sync.Cond
	data    []byte
	err     error // what follows data: io.EOF, a failure, or nil if there is more
	limit   int
	filling bool
	closing bool
	direct  *Reader // the one that has read past data
	round   int     // readers from before the last Rewind belong to an earlier one

	reading  bool        // the source is being waited for
	watchdog *time.Timer // runs while reading; see Watch
	patience time.Duration
}

// Start begins to read source until it has limit bytes. The length is what the
// source is expected to hold, or negative. The goroutine that it starts ends with
// the source, at the limit, or with the read that Close interrupts.
func Start(source io.ReadCloser, length int64, limit int) *Spool {
	s := &Spool{source: source, limit: limit, filling: limit > 0, filled: make(chan struct{}), closed: make(chan struct{})}
	s.changed.L = &s.mu
	if !s.filling {
		close(s.filled)
		return s
	}
	s.data = Buffer(length, limit)
	go s.fill()
	return s
}

// Buffer returns room for a body of that length and for the read that finds its
// end. A length is only a claim, so it is believed up to a megabyte.
func Buffer(length int64, limit int) []byte {
	if length < 0 {
		length = minRead - 1
	}
	return make([]byte, 0, min(length, int64(limit), 1<<20)+1)
}

const minRead = 512

// Room returns data, grown if it is full, and the part of it to read into next.
func Room(data []byte, limit int) (grown, room []byte) {
	if len(data) == cap(data) {
		data = slices.Grow(data, min(max(minRead, len(data)), limit-len(data)))
	}
	return data, data[len(data):min(cap(data), limit)]
}

func (s *Spool) fill() {
	s.mu.Lock()
	defer close(s.filled)
	defer s.mu.Unlock()
	defer s.changed.Broadcast()
	defer func() { s.filling = false }()
	for s.err == nil && len(s.data) < s.limit {
		var room []byte
		s.data, room = Room(s.data, s.limit)
		n := s.read(room)
		s.data = s.data[:len(s.data)+n]
		s.changed.Broadcast()
	}
}

// read reads from the source, and notes its error. It needs s.mu, which it
// releases meanwhile.
func (s *Spool) read(p []byte) (n int) {
	if s.reading = true; s.watchdog != nil {
		s.watchdog.Reset(s.patience)
	}
	var err error
	s.mu.Unlock()
	defer func() { // deferred, to run after runtime.Goexit too
		s.mu.Lock()
		if s.reading = false; s.watchdog != nil {
			s.watchdog.Stop()
		}
		if s.err == nil {
			s.err = err
		}
	}()
	guard.Run(func() { n, err = s.source.Read(p) }, func(crash *messages.PanicError) { err = crash })
	return min(max(n, 0), len(p))
}

// Wait returns what has been read once no more will be read ahead, or the time
// is up, or ctx has ended. The error is io.EOF if that is all, and nil if more is
// to come. The bytes must not be changed.
func (s *Spool) Wait(ctx context.Context, most time.Duration) ([]byte, error) {
	timer := time.NewTimer(most)
	select {
	case <-s.filled:
	case <-timer.C:
	case <-ctx.Done():
	}
	timer.Stop()
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clip(s.data), s.err
}

// Held returns what has been read ahead so far, and whether that is all of the source.
// The bytes must not be changed.
func (s *Spool) Held() (data []byte, whole bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clip(s.data), s.direct == nil && s.err == io.EOF //nolint:errorlint // EOF is never wrapped
}

// Stop ends reading ahead, after the read that is under way.
func (s *Spool) Stop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.limit = 0
}

// Watch calls stalled if one read of the source takes longer than patience. Time
// in which nobody asks for more does not count.
func (s *Spool) Watch(patience time.Duration, stalled func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.patience, s.watchdog = patience, time.AfterFunc(patience, stalled)
	if !s.reading {
		s.watchdog.Stop()
	}
}

// Rewind reports whether a new Reader would get the whole source. If so, it cuts
// off those that are open, so that this stays true.
func (s *Spool) Rewind() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.whole() {
		return false
	}
	s.round++
	s.changed.Broadcast()
	return true
}

func (s *Spool) whole() bool { return s.direct == nil && (s.err == nil || s.err == io.EOF) } //nolint:errorlint // EOF is never wrapped

// Err returns how the source has ended, which may be io.EOF, or nil.
func (s *Spool) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

// Close closes the source, once. Unless the source had ended, readers get the
// reason after what is in memory.
func (s *Spool) Close(reason error) {
	s.mu.Lock()
	if s.err == nil {
		s.err = reason
	}
	if s.watchdog != nil {
		s.watchdog.Stop()
	}
	s.changed.Broadcast()
	first, reading := !s.closing, s.reading
	s.closing = true
	s.mu.Unlock()
	if first && !reading {
		s.closeSource()
		return
	}
	if first {
		go s.closeSource()
	}
	select {
	case <-s.closed:
	case <-time.After(closeWait):
	}
}

// closeWait is how long Close waits for a source that is being read. Some, such as
// the body of a server's request, do not close until that read has ended.
const closeWait = 100 * time.Millisecond

// closeSource drops any failure, since the source has been read or is given up.
func (s *Spool) closeSource() {
	defer close(s.closed)
	guard.Run(func() { _ = s.source.Close() }, func(*messages.PanicError) {})
}
