package wire

import (
	"io"
	"sync"

	"github.com/sluice-actors/sluice/internal/spool"
)

// uploadSource is a caller's body that is not held whole.
type uploadSource struct {
	getBody func() (io.ReadCloser, error) // the caller's, or nil

	mu     sync.Mutex
	body   *spool.Spool
	closed bool
}

// current returns the body for the next try, or nil if s is nil.
func (s *uploadSource) current() *spool.Spool {
	if s == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.body
}

// rewind reports whether another try would get the whole body. It asks the caller
// for a new one if too much has been read, but never once the caller has gone.
func (s *uploadSource) rewind() bool {
	spent := s.current()
	if whole := spent.Rewind(); whole || s.getBody == nil {
		return whole
	}
	spent.Close(spool.ErrClosed)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return false
	}
	body, err := s.getBody()
	if err != nil || body == nil {
		return false
	}
	s.body = spool.Start(body, -1, 0)
	return true
}

func (s *uploadSource) close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.current().Close(spool.ErrClosed)
}
