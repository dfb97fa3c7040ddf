package actors

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/list"
	"github.com/sluice-actors/sluice/internal/permit"
)

// job is the requests that will travel in one call. Its executor owns it.
type job[In, Out any] struct {
	bucket      *bucket[In, Out]
	node        list.Node[*job[In, Out]]
	requests    []*request[In, Out] // unused with a Share handler; see members
	left        int                 // how many of them are gone
	state       jobState
	history     attempt.History
	firstCalled moment
	ticket      permit.Ticket
	timer       *time.Timer // set while resting
	sealed      bool        // it takes no more requests
	split       bool        // it is a part of a batch that was halved

	// hasRoom tells the bucket that the job would take more requests.
	hasRoom atomic.Bool
}

type jobState uint8

const (
	jobParked  jobState = iota // ready, but for its turn on the resource
	jobWaiting                 // for a permit; it holds the resource
	jobCalling                 // the call holds the permit and the resource
	jobFailed                  // awaiting a verdict
	jobResting                 // backing off
	jobDone
)

// Granted implements permit.Holder.
func (j *job[In, Out]) Granted() { j.bucket.mailbox.post(granted[In, Out]{j}) }

// Refused implements permit.Holder.
func (j *job[In, Out]) Refused(reason error) { j.bucket.mailbox.post(refused[In, Out]{j, reason}) }

// room returns how many more requests j would take. One that has met a fault
// takes none, since they would inherit its spent attempts.
func (j *job[In, Out]) room() int {
	b := j.bucket.batcher
	if b.mode != modeBatch || j.sealed || j.history.Faults > 0 || j.state == jobCalling || j.state == jobFailed {
		return 0
	}
	return b.maxItems - (len(j.requests) - j.left)
}

func (j *job[In, Out]) add(requests []*request[In, Out]) {
	for _, r := range requests {
		r.job = j
	}
	if j.requests == nil {
		j.requests = slices.Clip(requests)
	} else {
		j.requests = append(j.requests, requests...)
	}
}

// compact lets go of the requests that are gone.
func (j *job[In, Out]) compact() {
	j.requests, j.left = withoutGone(j.requests), 0
}

func withoutGone[In, Out any](requests []*request[In, Out]) []*request[In, Out] {
	return slices.DeleteFunc(requests, func(r *request[In, Out]) bool {
		gone := r.gone.Load()
		if gone {
			r.job = nil
		}
		return gone
	})
}

// members returns the requests that j still serves.
func (j *job[In, Out]) members() []*request[In, Out] {
	k := j.bucket
	if k.batcher.mode != modeShare {
		j.compact()
		return j.requests
	}
	k.batcher.mu.Lock()
	defer k.batcher.mu.Unlock()
	if k.sharedJob != j {
		return nil
	}
	return slices.Collect(k.ledger.All())
}

// joinLanes gives the waiting job a place in the lane of each of requests.
func (j *job[In, Out]) joinLanes(requests []*request[In, Out]) {
	for i, r := range requests {
		if i == 0 || r.class != requests[i-1].class {
			j.bucket.gate.Join(&j.ticket, r.class)
		}
	}
	j.hasRoom.Store(j.room() > 0)
}
