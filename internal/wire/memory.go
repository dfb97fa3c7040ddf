package wire

import (
	"bytes"
	"crypto/sha256"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/internal/fresh"
	"github.com/sluice-actors/sluice/internal/metrics"
)

// MaxRemembered is the bytes that the remembered reads of a Client may take.
const MaxRemembered = 32 << 20

// Freshness says whether a read may be answered from memory. The zero value
// says no.
type Freshness struct {
	// Kind labels the metric, so it must be one of a few.
	Kind string
	// For is how old the answer may be, counted from when its call was sent.
	For time.Duration
	// Version changes with each write that the read could see, as that of a
	// fresh.Writes does. An answer is only good for the version that it was read at.
	Version func() uint64
	// Steady says that most writes leave Version as it is. The read then joins a
	// call from before such a write. Where Version changes often, reads that wait
	// for a permit find each other more easily without this.
	Steady bool
}

// memory is a cache of replies that is safe for concurrent use.
type memory struct {
	mu    sync.Mutex
	cache *fresh.Cache[*Reply]
}

func (m *memory) get(key fresh.Key, version uint64, maxAge time.Duration) *Reply {
	m.mu.Lock()
	defer m.mu.Unlock()
	r, _ := m.cache.Get(key, version, maxAge, time.Now())
	return r
}

func (m *memory) put(key fresh.Key, entry fresh.Entry[*Reply]) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.cache.Put(key, entry, time.Now())
}

// close empties m, and leaves it no room.
func (m *memory) close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.cache = fresh.NewCache[*Reply](0)
}

// Cacheable reports whether r is a read whose caller can take an earlier answer.
func (r *Request) Cacheable() bool { return r.readsWhole() && !r.wantsOrigin() }

func (r *Request) readsWhole() bool {
	return r.Shareable() && !r.Conditional() && r.Header["Range"] == nil
}

// wantsOrigin reports whether r asks for a call of its own.
func (r *Request) wantsOrigin() bool {
	return hasDirective(r.Header["Cache-Control"], "no-cache", "no-store", "max-age") || hasDirective(r.Header["Pragma"], "no-cache")
}

// NoStore reports whether h forbids its message to be kept.
func NoStore(h http.Header) bool { return hasDirective(h["Cache-Control"], "no-store") }

func hasDirective(lines []string, names ...string) bool {
	for _, line := range lines {
		for directive := range strings.SplitSeq(line, ",") {
			given, _, _ := strings.Cut(strings.TrimSpace(directive), "=")
			for _, name := range names {
				if strings.EqualFold(given, name) {
					return true
				}
			}
		}
	}
	return false
}

// memoryKey is the same with and without no-cache, so that such a read renews
// what others are given.
func (r *Request) memoryKey() fresh.Key {
	return sha256.Sum256([]byte(r.terms("Cache-Control", "Pragma")))
}

// Recall is Peek, and counts a hit or a miss if req could have been answered.
func (c *Client) Recall(req *Request) *Reply {
	if req.Fresh.For <= 0 || !req.Cacheable() {
		return nil
	}
	r := c.Peek(req)
	if hits, misses := metrics.Of(c.system).FreshReads(req.Fresh.Kind); r != nil {
		hits.Inc()
	} else {
		misses.Inc()
	}
	return r
}

// Peek returns the reply that was remembered for req, if it is fresh, or nil.
func (c *Client) Peek(req *Request) *Reply {
	if req.Fresh.For <= 0 || !req.Cacheable() {
		return nil
	}
	return c.memory.get(req.memoryKey(), req.Fresh.Version(), req.Fresh.For)
}

// Remember keeps r as the answer to req, if it is a whole 200. Any other reply
// only displaces an older one. The version is from just before r's call was sent.
func (c *Client) Remember(req *Request, r *Reply, version uint64) {
	if req.Fresh.For <= 0 || !req.readsWhole() {
		return
	}
	key, entry := req.memoryKey(), fresh.Entry[*Reply]{Sent: r.Sent, Life: req.Fresh.For, Version: fresh.Unsettled}
	keeps := c.cfg.Rules.Keeps
	if r.Head.StatusCode == http.StatusOK && r.Whole() && !r.private && !NoStore(req.Header) && (keeps == nil || keeps(r)) {
		entry.Value, entry.Size = r.detached()
		entry.Version = version
	}
	c.memory.put(key, entry)
}

// detached returns a copy of r that keeps no request alive, and the
// bytes that it takes.
func (r *Reply) detached() (*Reply, int) {
	const (
		structs  = 1024 // a Reply, a Response, its TLS state and an empty map
		perValue = 96   // a slot in that map, and the headers of a slice and a string
	)
	head := *r.Head
	head.Body, head.Request = nil, nil
	body := bytes.Clone(r.Body)
	size := structs + cap(body) + len(head.Status)
	for _, fields := range [...]http.Header{head.Header, head.Trailer} {
		for key, values := range fields {
			size += len(key)
			for _, value := range values {
				size += perValue + len(value)
			}
		}
	}
	return &Reply{Head: &head, Body: body, ReadErr: r.ReadErr, Sent: r.Sent, Received: r.Received}, size
}
