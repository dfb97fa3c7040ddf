package ledger

import "time"

// Effects is what follows from a verb. Its caller must carry all of it out.
// A verb returns nil if nothing follows, as after most admissions.
type Effects[T any] struct {
	// Answers go to their callers. The ledger gives each request exactly one.
	Answers []Answer[T]
	// Orphans are successes whose callers had been answered already.
	Orphans []Answer[T]

	// Spawn is a new bucket. Its actors are to be started, and Started called.
	Spawn *Bucket[T]
	// Wakes are the actors that have something new to look at.
	Wakes []Wake[T]
	// Stops are the actors of buckets that have retired.
	Stops []Actor[T]
	// Abandoned are the calls that nobody waits for any more.
	Abandoned []Call

	// Failures are to be put before the supervisor, and then passed to Resolve.
	Failures []Failure[T]

	// The rest is for metrics and logs.
	Windows []ClosedWindow
	// Batches has the size of each batch that has become final.
	Batches []int
	// Shared counts the answers that came from a call made for another request.
	Shared int
}

func (e *Effects[T]) empty() bool {
	lists := len(e.Answers) + len(e.Orphans) + len(e.Wakes) + len(e.Stops) + len(e.Abandoned) + len(e.Failures) + len(e.Windows) + len(e.Batches)
	return lists == 0 && e.Spawn == nil
}

// Recycle takes back effects that have been carried out, for another verb to fill.
// Verbs then seldom allocate under the lock: see [Ledger.lock].
func (l *Ledger[T]) Recycle(e *Effects[T]) {
	clear(e.Answers)
	clear(e.Wakes)
	*e = Effects[T]{Answers: e.Answers[:0], Wakes: e.Wakes[:0], Windows: e.Windows[:0], Batches: e.Batches[:0]}
	l.spares.Put(e)
}

// Answer is the end of a request.
type Answer[T any] struct {
	*Request[T]
	// Item is the position of its value among the call's results, or NoItem.
	Item int
	Err  error
}

// NoItem is the Item of an answer that no call gave.
const NoItem = -1

// Wake tells a bucket's actor to call Tick, or if there is a Job, to have its
// executor call Plan. Both are harmless if there is nothing to do, so a Wake can
// be repeated after a crash.
type Wake[T any] struct {
	Actor Actor[T]
	Job   *Job[T]
}

// ClosedWindow describes a window that has closed.
type ClosedWindow struct {
	Reason  WindowEnd
	OpenFor time.Duration
}

// Actor is a bucket's actor. The ledger only hands it back.
type Actor[T any] interface {
	// Wake passes on a [Wake].
	Wake(*Job[T])
	Stop()
}

// Call is a handler that is running. The ledger only hands it back.
type Call interface {
	Abandon()
}

func (e *Effects[T]) wake(b *Bucket[T], j *Job[T]) {
	if b.actor != nil && !b.retired { // Started makes up for what a new bucket misses
		e.Wakes = append(e.Wakes, Wake[T]{b.actor, j})
	}
}
