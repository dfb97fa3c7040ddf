package wire

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/fresh"
	"github.com/sluice-actors/sluice/messages"
)

// replies has the responses to a request that were no success.
type replies struct {
	mu        sync.Mutex
	last      *Reply
	ambiguous *Reply // the last that left the request's outcome in doubt
	released  bool
}

// record notes a response to r. One that leaves doubt leaves it for each write that
// was merged into r, whereas a refusal may be the fault of only one of them.
func (r *Request) record(f *Failure) {
	r.replies.add(f)
	if f.verdict.InDoubt {
		for _, merged := range r.StandsFor {
			merged.replies.add(f)
		}
	}
}

func (rs *replies) add(f *Failure) {
	rs.mu.Lock()
	rs.last = f.Reply
	if f.verdict.InDoubt {
		rs.ambiguous = f.Reply
	}
	released := rs.released
	rs.mu.Unlock()
	if released {
		f.Reply.Discard()
	}
}

func (rs *replies) get() (last, ambiguous *Reply) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	return rs.last, rs.ambiguous
}

// discardOpen closes the last reply, if its body is still coming.
func (rs *replies) discardOpen() {
	last, _ := rs.get()
	last.Discard()
}

// release says that the request's caller has gone, and will take no reply.
func (rs *replies) release() {
	rs.mu.Lock()
	rs.released = true
	rs.mu.Unlock()
	rs.discardOpen()
}

// lastReply returns the response that stands for the failure of r, or nil.
func (r *Request) lastReply(err error) *Reply {
	last, ambiguous := r.replies.get()
	if errors.Is(err, messages.ErrOutcomeUnknown) && !r.Safe {
		return ambiguous // a refusal would read as "nothing was done"
	}
	// The last call may have been made for r, or have been a poll on its behalf.
	if f, ok := attempt.Own[*Failure](err); ok && f.Reply != nil && (f.Request.sharesWith(r) || slices.Contains(f.Request.StandsFor, r)) {
		return f.Reply
	}
	if last == nil && !r.sharedSince.IsZero() {
		if shared := r.client.failedReads.get(r.memoryKey(), anyVersion, failedReadLife); shared != nil && shared.Received.After(r.sharedSince) {
			return shared
		}
	}
	return last
}

const (
	// maxFailedReads is the bytes of a few thousand error responses.
	maxFailedReads = 4 << 20
	// failedReadLife outlasts the retries of a read with the default settings.
	failedReadLife = 15 * time.Minute
	anyVersion     = fresh.Unsettled + 1
)

// noteFailedRead keeps the response to a shared call that is to be repeated. Only
// the oldest caller's Request knows of it, and if the later tries get no response,
// this is the one that the other callers are owed.
func (c *Client) noteFailedRead(req *Request, r *Reply) {
	if r.rest == nil {
		kept, size := r.detached()
		if r.private {
			kept.Head.Header = kept.Head.Header.Clone()
			kept.Head.Header.Del("Set-Cookie")
		}
		c.failedReads.put(req.memoryKey(), fresh.Entry[*Reply]{Value: kept, Size: size, Sent: r.Received, Life: failedReadLife, Version: anyVersion})
	}
}
