// Package ledger owns the state of a batcher's requests, from admission until
// nothing more will be done for them.
//
// The state is kept outside the actors because in Proto.Actor a restart loses
// the failing message and a stop drops the mailbox. Actors hold only timers and
// tickets, so whatever becomes of one, the ledger can still answer every request.
//
// Each verb changes the state under the ledger's lock, and returns the [Effects]
// that follow for its caller to carry out. The ledger reads no clock, starts no
// goroutine and calls no code from outside.
//
//	verb             file         who calls it
//	Admit            admit.go     the caller's goroutine
//	Withdraw         withdraw.go  the caller's goroutine, when its context ends
//	Tick             window.go    the bucket actor
//	Plan             plan.go      the executor actor
//	Begin            job.go       the executor actor
//	Settle           settle.go    the call's goroutine
//	Resolve, Refuse  retry.go     the executor actor
//	Fail, Stopped    bucket.go    the supervisor
//	Drain, Abort     close.go     Close
//
// In all its types, T is what the ledger's user keeps with each request.
package ledger

import (
	"sync"
	"time"

	"github.com/sluice-actors/sluice/internal/list"
	"github.com/sluice-actors/sluice/messages"
)

// Config is the rules of one ledger. It has no defaults.
type Config struct {
	Handler Handler
	Window  Window
	// Linger is the quiet spell after which a bucket stops.
	Linger        time.Duration
	MaxPending    int
	TargetLatency time.Duration
	// Transport ends a request at once if its backoff would outlast its deadline,
	// so that its caller gets the last response and not a timeout.
	Transport bool
	// LastID is the number after which the ids of requests begin.
	LastID uint64
}

// Ledger is the requests of one batcher. It is safe for concurrent use.
type Ledger[T any] struct {
	cfg    Config
	mode   mode[T]
	spares sync.Pool // of *Effects[T]; see Recycle

	mu        sync.Mutex
	effects   *Effects[T] // of the verb under way
	lastID    uint64
	pending   int
	calls     int
	soonest   time.Time // no unanswered request has an earlier deadline
	buckets   list.List[*Bucket[T]]
	idle      list.List[*Bucket[T]] // those that may take a new key
	resources map[string]*resource[T]
	sizer     sizer
	phase     phase
	running   int           // buckets, calls and holds
	quiet     chan struct{} // set while somebody waits for running to reach 0
}

// lock begins a verb, and returns where it is to gather its effects. On the stack
// they would escape through mode, at an allocation for each request.
//
// Under load, each caller that finds the lock held is put to sleep and woken. So
// effects are recycled, an admission writes to few cache lines, and arithmetic on
// times is put off until it is needed. Together that takes 15% off the time of Do in
// test/bench with one key, and 23% with 16. Recycling is half of it at most.
func (l *Ledger[T]) lock() *Effects[T] {
	l.mu.Lock()
	return l.effects
}

// unlock ends a verb, and hands its effects to its result.
func (l *Ledger[T]) unlock(result **Effects[T]) {
	if !l.effects.empty() {
		*result, l.effects = l.effects, l.spares.Get().(*Effects[T])
	}
	l.mu.Unlock()
}

// Stats is what a ledger holds at one instant.
type Stats struct {
	// Queued counts the unanswered requests that are in no call, by priority,
	// lowest first.
	Queued         [3]int
	Calls, Buckets int
	Oldest         time.Duration
}

// Stats visits every request.
func (l *Ledger[T]) Stats(now time.Time) Stats {
	l.mu.Lock()
	defer l.mu.Unlock()
	stats := Stats{Calls: l.calls}
	for b := range l.buckets.All() {
		stats.Buckets++
		for _, j := range b.allJobs() {
			for r := range j.unanswered() {
				stats.Oldest = max(stats.Oldest, now.Sub(r.Admitted))
				if j.state != Calling {
					stats.Queued[r.Class.Priority-messages.Low]++
				}
			}
		}
	}
	return stats
}
