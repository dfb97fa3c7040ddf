package ledger

import (
	"time"

	"github.com/sluice-actors/sluice/internal/list"
	"github.com/sluice-actors/sluice/internal/permit"
)

// resource makes the buckets that share it call one at a time. The turn always
// belongs to the job of the oldest request, so a job that backs off keeps its
// place. A nil resource holds nobody back.
type resource[T any] struct {
	name      string
	line      list.List[*Request[T]] // oldest first
	holder    *Job[T]                // the job that waits for its permit or is in its call
	busySince time.Time              // see busyClock

	// A handler waits for each nested request in the line, and holds a slot of the
	// quota meanwhile. So the holder asks for its permit as the deepest of them.
	nested  int
	deepest permit.Class
}

// resource returns the resource of that name, or nil for "".
func (l *Ledger[T]) resource(name string) *resource[T] {
	if name != "" && l.resources[name] == nil {
		l.resources[name] = &resource[T]{name: name}
	}
	return l.resources[name]
}

func (s *resource[T]) enter(r *Request[T], e *Effects[T]) {
	if s == nil {
		return
	}
	r.inLine = &list.Node[*Request[T]]{Value: r}
	s.line.PushBack(r.inLine)
	if r.Class.Depth == 0 {
		return
	}
	if s.nested++; s.nested == 1 || r.Class.Depth > s.deepest.Depth {
		s.deepest = r.Class
	}
	if s.holder != nil {
		s.holder.alsoClaim(s.deepest, e)
	}
}

func (s *resource[T]) leave(r *Request[T]) {
	if s == nil {
		return
	}
	s.line.Remove(r.inLine)
	if r.Class.Depth > 0 {
		s.nested--
	}
}

func (s *resource[T]) release(j *Job[T]) {
	if s != nil && s.holder == j {
		s.holder = nil
	}
}

// passTurn hands a free resource to the job whose turn it is, if that job is
// ready, and forgets a resource that nobody wants.
func (l *Ledger[T]) passTurn(s *resource[T], e *Effects[T]) {
	if s == nil || s.holder != nil {
		return
	}
	if s.line.Empty() {
		delete(l.resources, s.name)
	} else if j := s.line.Front().job; j.state == Blocked {
		s.holder, j.state = j, Waiting
		e.wake(j.bucket, j)
	}
}

// busyClock returns where it is noted since when b's resource has been locked
// without progress. Without a resource, the bucket stands for it.
func (b *Bucket[T]) busyClock() *time.Time {
	if b.resource != nil {
		return &b.resource.busySince
	}
	return &b.busySince
}
