// Package fresh keeps recent reads, within a bound in bytes, for as long as they
// are young and no write has come since. It is handed the time.
package fresh

import (
	"crypto/sha256"
	"time"

	"github.com/sluice-actors/sluice/internal/list"
)

// Key is the digest of a read and of who made it, so that it holds no credential.
type Key [sha256.Size]byte

// Entry is the answer to a read.
type Entry[V any] struct {
	Value V
	// Size is the bytes that Value holds.
	Size int
	// Sent is when the read was sent, and Life how long after that it may be used.
	Sent time.Time
	Life time.Duration
	// Version is what [Writes.Version] returned just before the read was sent.
	Version uint64
}

// entryOverhead is the bytes of an entry's node, and of its place in the map.
const entryOverhead = 256

// Cache drops the entries that were used longest ago when it is full. It is not
// safe for concurrent use.
type Cache[V any] struct {
	maxBytes, bytes int
	entries         map[Key]*slot[V]
	byUse           list.List[*slot[V]] // the latest last
}

type slot[V any] struct {
	Entry[V]
	key  Key
	node list.Node[*slot[V]]
}

// NewCache returns a cache that holds at most maxBytes.
func NewCache[V any](maxBytes int) *Cache[V] {
	return &Cache[V]{maxBytes: maxBytes, entries: map[Key]*slot[V]{}}
}

// Get returns the value of key, if it is younger than maxAge and than its own
// Life, and was read at that version.
func (c *Cache[V]) Get(key Key, version uint64, maxAge time.Duration, now time.Time) (value V, ok bool) {
	s := c.entries[key]
	if s == nil || s.Version != version || now.Sub(s.Sent) >= min(s.Life, maxAge) {
		return value, false
	}
	c.byUse.Remove(&s.node)
	c.byUse.PushBack(&s.node)
	return s.Value, true
}

// Put keeps e, unless a read that was sent later is there already. An entry that
// may not be kept still displaces an older one, which it has shown to be stale.
func (c *Cache[V]) Put(key Key, e Entry[V], now time.Time) {
	if old := c.entries[key]; old != nil {
		if old.Sent.After(e.Sent) {
			return
		}
		c.remove(old)
	}
	if e.Size += entryOverhead; e.Version == Unsettled || e.Size > c.maxBytes || now.Sub(e.Sent) >= e.Life {
		return
	}
	for oldest := c.byUse.Front(); oldest != nil; oldest = c.byUse.Front() {
		if c.bytes+e.Size <= c.maxBytes && now.Sub(oldest.Sent) < oldest.Life {
			break
		}
		c.remove(oldest)
	}
	s := &slot[V]{Entry: e, key: key}
	s.node.Value = s
	c.entries[key] = s
	c.byUse.PushBack(&s.node)
	c.bytes += e.Size
}

func (c *Cache[V]) remove(s *slot[V]) {
	delete(c.entries, s.key)
	c.byUse.Remove(&s.node)
	c.bytes -= s.Size
}
