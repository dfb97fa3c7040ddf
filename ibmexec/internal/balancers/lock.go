package balancers

import (
	"maps"
	"slices"
	"sync"
	"time"
)

const (
	// assumeLockedFor is how long a balancer is taken to be locked without a poll.
	assumeLockedFor = 3 * time.Minute
	// lengthsKept is how many locks the schedule goes by. With more, a lock that
	// is shorter than them all is rarer, but one odd lock costs polls for longer.
	lengthsKept = 6
	// Until a lock is expected to end, it is polled only in case locks have become
	// shorter: sparsePolls times, but with a gap between these bounds.
	sparsePolls                = 4
	minSparseGap, maxSparseGap = 10 * time.Second, 20 * time.Second
	// expectedShare of the shortest length is when polling starts in earnest. It
	// is under 1 so that the first such poll still finds the lock, and so
	// confirms its length.
	expectedShare = 0.99
	// lockLife is how long an idle balancer is remembered.
	lockLife = 24 * time.Hour
)

// lock is what is known of one load balancer's lock. It learns how long the lock
// after a write lasts, and holds back the polls that would come too early. From
// then on the Strategy's backoff times them.
type lock struct {
	used time.Time // guarded by locks.mu

	mu      sync.Mutex
	since   time.Time       // when it was last found or made locked; zero if it is free
	ours    bool            // since is when a write of ours began it
	seen    time.Duration   // its age at the last poll that found it
	lengths []time.Duration // the latest locks lasted at least this long
}

// held reports whether a write should start with a poll.
func (l *lock) held(now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return !l.since.IsZero() && now.Sub(l.since) < assumeLockedFor+l.expected()
}

// begin notes a lock that a write of ours has started, or else has run into.
func (l *lock) begin(now time.Time, ours bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.since, l.ours, l.seen = now, ours, 0
}

func (l *lock) expected() time.Duration {
	if len(l.lengths) == 0 {
		return 0
	}
	return time.Duration(expectedShare * float64(slices.Min(l.lengths)))
}

// wait returns how long the next poll should be put off.
func (l *lock) wait(now time.Time) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.ours {
		return 0 // nobody knows when it began
	}
	expected := l.expected()
	next := l.seen + min(max(expected/sparsePolls, minSparseGap), maxSparseGap)
	if next > expected-minSparseGap/2 {
		next = expected
	}
	return max(0, next-now.Sub(l.since))
}

// polled notes what a poll that was sent at that time found.
func (l *lock) polled(sent time.Time, locked bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	age := sent.Sub(l.since)
	if locked {
		l.seen = age
		return
	}
	// A first poll that comes long after the write says nothing of the length.
	if l.ours && (l.seen > 0 || len(l.lengths) > 0 && age <= slices.Min(l.lengths)) {
		l.lengths = append(l.lengths[max(0, len(l.lengths)-lengthsKept+1):], l.seen)
	}
	l.since, l.ours = time.Time{}, false
}

// forget lets the next write find out for itself.
func (l *lock) forget() { l.begin(time.Time{}, false) }

// locks has the lock of each balancer that has been written to lately.
type locks struct {
	mu      sync.Mutex
	byName  map[string]*lock
	sweepAt time.Time
}

// of returns the lock of a balancer.
func (ls *locks) of(balancer string, now time.Time) *lock {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.byName == nil {
		ls.byName = map[string]*lock{}
	}
	if now.After(ls.sweepAt) {
		maps.DeleteFunc(ls.byName, func(_ string, l *lock) bool { return now.Sub(l.used) > lockLife })
		ls.sweepAt = now.Add(time.Hour)
	}
	l := ls.byName[balancer]
	if l == nil {
		l = new(lock)
		ls.byName[balancer] = l
	}
	l.used = now
	return l
}
