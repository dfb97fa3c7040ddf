package instances

import (
	"maps"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/internal/fresh"
)

// writeLog knows which instances the Client's writes may have changed, and when.
// Its clock counts writes, as two can end at one instant. That lets a page of a
// list be judged instance by instance, though nobody knew its ids when it was sent.
type writeLog struct {
	life time.Duration // of an answer; older writes are forgotten

	mu      sync.Mutex
	clock   uint64
	any     writeMark // every write, as each shows in a list
	broad   writeMark // writes that may change any instance
	byID    map[string]*writeMark
	sweepAt time.Time
	began   [crowd]time.Time // the latest writes, the oldest first
}

// A crowd is more writes than one caller gets through a real API in crowdWithin,
// which is long enough to span the usual pause of a quota.
const crowd, crowdWithin = 8, 1500 * time.Millisecond

// writeMark is the writes to one thing.
type writeMark struct {
	underWay int
	last     uint64    // the clock at the end of the latest
	settled  time.Time // from when none can land any more
}

func (m *writeMark) version(now time.Time) uint64 {
	if m.underWay > 0 || now.Before(m.settled) {
		return fresh.Unsettled
	}
	return m.last + 1
}

// canonicalID is the same for each spelling of an id in a path.
func canonicalID(escaped string) string {
	if id, err := url.PathUnescape(escaped); err == nil {
		escaped = id
	}
	return strings.ToLower(escaped)
}

// begin notes a write to the instance with that escaped id, to a new one if it is
// "", or to any if broad is set. The write may land until the time given to end.
func (l *writeLog) begin(id string, broad bool, now time.Time) (end func(settled time.Time)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	copy(l.began[:], l.began[1:])
	l.began[crowd-1] = now
	marks := []*writeMark{&l.any}
	if broad {
		marks = append(marks, &l.broad)
	} else if id != "" {
		marks = append(marks, l.mark(canonicalID(id), now))
	}
	for _, m := range marks {
		m.underWay++
	}
	return func(settled time.Time) {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.clock++
		for _, m := range marks {
			m.underWay, m.last = m.underWay-1, l.clock
			if settled.After(m.settled) {
				m.settled = settled
			}
		}
	}
}

func (l *writeLog) mark(id string, now time.Time) *writeMark {
	if now.After(l.sweepAt) {
		// Whatever was read before these writes has expired by now.
		maps.DeleteFunc(l.byID, func(_ string, m *writeMark) bool { return m.underWay == 0 && now.Sub(m.settled) > l.life })
		l.sweepAt = now.Add(l.life)
	}
	if l.byID == nil {
		l.byID = map[string]*writeMark{}
	}
	if l.byID[id] == nil {
		l.byID[id] = new(writeMark)
	}
	return l.byID[id]
}

// now returns the clock.
func (l *writeLog) now() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.clock
}

// busy reports whether a write is under way, or a crowd of them has just begun.
func (l *writeLog) busy(now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.any.underWay > 0 || now.Sub(l.began[0]) < crowdWithin
}

// listVersion is the version of every list.
func (l *writeLog) listVersion(now time.Time) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.any.version(now)
}

// version is that of one instance. It is one more than the clock at its last write.
func (l *writeLog) version(id string, now time.Time) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	version := l.broad.version(now)
	if m := l.byID[canonicalID(id)]; m != nil && version != fresh.Unsettled {
		if own := m.version(now); own == fresh.Unsettled || own > version {
			return own
		}
	}
	return version
}
