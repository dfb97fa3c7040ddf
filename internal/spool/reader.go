package spool

import "errors"

// ErrInterrupted is what a Reader returns once after [Reader.Interrupt].
var ErrInterrupted = errors.New("spool: the read was interrupted")

// Reader reads a Spool from its start.
type Reader struct {
	spool *Spool
	round int

	// Guarded by spool.mu.
	offset      int
	closed      error
	interrupted bool
}

// Open returns a new Reader, or nil if it could not get the whole source.
func (s *Spool) Open() *Reader {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.whole() {
		return nil
	}
	return &Reader{spool: s, round: s.round}
}

// Read implements io.Reader.
func (r *Reader) Read(p []byte) (int, error) {
	s := r.spool
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		switch {
		case r.closed != nil:
			return 0, r.closed
		case r.round != s.round, s.direct != nil && s.direct != r:
			return 0, ErrClosed
		case r.offset < len(s.data) || len(p) == 0:
			n := copy(p, s.data[r.offset:])
			r.offset += n
			return n, nil
		case s.err != nil:
			return 0, s.err
		case r.interrupted:
			r.interrupted = false
			return 0, ErrInterrupted
		case !s.filling:
			s.direct, s.data, r.offset = r, nil, 0
			n := s.read(p)
			return n, s.err
		}
		s.changed.Wait()
	}
}

// Interrupt ends the next read, or the present one, that has to wait for the Spool to
// read ahead. Later reads go on from there.
func (r *Reader) Interrupt() {
	r.spool.mu.Lock()
	defer r.spool.mu.Unlock()
	r.interrupted = true
	r.spool.changed.Broadcast()
}

// Close makes further reads fail for the given reason, and reports whether r was open.
// It does not interrupt a read of the source: that takes [Spool.Close].
func (r *Reader) Close(reason error) (wasOpen bool) {
	s := r.spool
	s.mu.Lock()
	defer s.mu.Unlock()
	if r.closed != nil {
		return false
	}
	r.closed = reason
	s.changed.Broadcast()
	return true
}
