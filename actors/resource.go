package actors

import (
	"time"

	"github.com/sluice-actors/sluice/internal/list"
)

// resource makes the buckets that share it call one at a time. The turn always
// belongs to the bucket of the oldest request, so a batch that backs off keeps
// its place. Batcher.mu guards it.
type resource[In, Out any] struct {
	name      string
	line      list.List[*request[In, Out]] // oldest first
	held      bool                         // a job is waiting for its permit or in its call
	busySince time.Time
	users     int // buckets, and the holder, which may outlive its bucket
}

// resource returns the named resource, counting one more user.
func (b *Batcher[In, Out]) resource(name string) *resource[In, Out] {
	s := b.resources[name]
	if s == nil {
		s = &resource[In, Out]{name: name}
		b.resources[name] = s
	}
	s.users++
	return s
}

func (b *Batcher[In, Out]) forget(s *resource[In, Out]) {
	if s.users--; s.users == 0 {
		delete(b.resources, s.name)
	}
}

// claim takes the resource for k, if it is free and k's turn.
func (s *resource[In, Out]) claim(k *bucket[In, Out]) bool {
	if s.held || s.line.Empty() || s.line.Front().bucket != k {
		return false
	}
	s.held = true
	s.users++
	return true
}

// yield ends a claim.
func (s *resource[In, Out]) yield(b *Batcher[In, Out]) {
	s.held = false
	s.callNext()
	b.forget(s)
}

func (s *resource[In, Out]) leave(r *request[In, Out]) {
	first := s.line.Front() == r
	s.line.Remove(&r.inLine)
	if s.line.Empty() {
		s.busySince = time.Time{}
	} else if first {
		s.callNext()
	}
}

func (s *resource[In, Out]) callNext() {
	if next := s.line.Front(); next != nil && !s.held {
		next.bucket.mailbox.post(turn{})
	}
}
