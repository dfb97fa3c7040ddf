package wire

import (
	"context"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/messages"
)

// A read that shares another's call must not fail because that call hangs. So once
// the call has taken half of the time that the read had left for it, the read is
// submitted a second time, under another generation of its key, and takes whichever
// answer comes first. Later reads do not join the call that is late. A read that has
// no deadline is rescued by the AttemptTimeout, and one whose own call hangs fares as
// it would with a bare client.

// leastHedge is too little time for another call.
const leastHedge = 10 * time.Millisecond

// flights has the shared calls that are under way.
type flights struct {
	mu    sync.Mutex
	byKey map[readKey]*flight
	late  int // how many are
}

type flight struct {
	of    *Request // the one that was sent
	began time.Time
	late  bool
}

// begin notes a call, until end. It may follow one on its key that was abandoned.
func (fs *flights) begin(key readKey, of *Request) *flight {
	f := &flight{of: of, began: time.Now()}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.byKey == nil {
		fs.byKey = map[readKey]*flight{}
	}
	fs.byKey[key] = f
	return f
}

func (fs *flights) end(key readKey, f *flight) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f.late {
		fs.late--
	}
	if fs.byKey[key] == f {
		delete(fs.byKey, key)
	}
}

// avoidLate returns key in its first generation whose call is not late.
func (fs *flights) avoidLate(key readKey) readKey {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for key.generation = 0; fs.late > 0; key.generation++ {
		if f := fs.byKey[key]; f == nil || !f.late {
			break
		}
	}
	return key
}

// judge reports whether r, which has waited since then, is in another's call that is
// late for its deadline, and marks that call. If not, it returns how soon to ask
// again, or 0 for never.
func (fs *flights) judge(r *read, since, deadline time.Time) (late bool, again time.Duration) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	f, left := fs.byKey[r.key], time.Until(deadline)
	switch {
	case left < leastHedge, f != nil && f.of == r.req:
		return false, 0
	case f == nil: // no call that begins from now on can be late any sooner
		return false, left / 2
	case f.began.After(since):
		since = f.began
	}
	if again = left - deadline.Sub(since)/2; again > 0 {
		return false, again
	}
	if !f.late {
		f.late = true
		fs.late++
	}
	return true, 0
}

// hedge watches a read that has a deadline.
type hedge struct {
	reads           *Reads
	first           *read
	since, deadline time.Time
	withdraw        context.CancelFunc // whichever of the two submissions is left

	mu      sync.Mutex
	timer   *time.Timer // stopped by settle
	settled bool
	second  *messages.Result[*Reply] // the second submission's answer, if it came first
}

// watch returns the hedge of a read that is about to be submitted, or nil if it needs
// none. The answer to r must be passed through settle.
func (rs *Reads) watch(r *read) *hedge {
	deadline, ok := r.Deadline()
	if !ok || r.key.alone != nil {
		return nil
	}
	h := &hedge{reads: rs, first: r, since: time.Now(), deadline: deadline}
	r.Context, h.withdraw = context.WithCancel(r.Context)
	h.mu.Lock()
	defer h.mu.Unlock()
	h.timer = time.AfterFunc(deadline.Sub(h.since)/2, h.check)
	return h
}

func (h *hedge) check() {
	h.mu.Lock()
	var late bool
	if !h.settled {
		var again time.Duration
		if late, again = h.reads.flights.judge(h.first, h.since, h.deadline); again > 0 {
			h.timer.Reset(again)
		}
	}
	h.mu.Unlock()
	if late {
		// It is watched in turn, since the calls that hang are the likeliest to be joined.
		second := &read{Context: h.first.Context, req: h.first.req, key: h.reads.flights.avoidLate(h.first.key)}
		h.reads.submit(second).Notify(h.offer)
	}
}

// offer takes the end of the second submission. Unless that is the API's last word,
// the first may still do better.
func (h *hedge) offer(r *Reply, err error) {
	h.mu.Lock()
	wins := !h.settled && (err == nil || Refused(err) != nil)
	if wins {
		h.second = &messages.Result[*Reply]{Value: r, Err: err}
	}
	h.mu.Unlock()
	if wins {
		h.withdraw()
	} else {
		r.Discard()
	}
}

// settle takes the end of the first submission, and returns the read's answer.
func (h *hedge) settle(r *Reply, err error) (*Reply, error) {
	if h == nil {
		return r, err
	}
	h.mu.Lock()
	h.timer.Stop()
	second := h.second
	h.settled = true
	h.mu.Unlock()
	if h.withdraw(); second == nil {
		return r, err
	}
	r.Discard()
	return second.Value, second.Err
}
