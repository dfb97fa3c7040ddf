package actors

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/sluice-actors/sluice/internal/list"
	"github.com/sluice-actors/sluice/internal/metrics"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

// request is one caller's question.
type request[In, Out any] struct {
	// Constant from admission on.
	reply    chan messages.Result[Out] // takes the answer if its caller is in Do,
	promise  *messages.Promise[Out]    // and otherwise this does
	ctx      context.Context
	in       In
	class    permit.Class
	target   permit.Target
	admitted moment
	deadline time.Time
	bucket   *bucket[In, Out] // nil if it was refused
	alone    bool             // its key had no other unanswered request
	joins    bool             // its key had a shared call on the way

	// Guarded by Batcher.mu.
	entry, inLine list.Node[*request[In, Out]] // in its bucket's ledger and its resource's line
	cause         error                        // the last upstream error
	answered      bool                         // whoever sets it delivers the answer
	sent          bool                         // a Batch or Each call is carrying it
	inDoubt       bool                         // see attempt.Report

	// gone is set when it leaves the ledger. Actors then let go of it.
	gone atomic.Bool

	job    *job[In, Out] // the executor's
	id     uint64
	failed bool
}

// submit admits r, of which only the way to answer it is set, or refuses it.
func (b *Batcher[In, Out]) submit(ctx context.Context, r *request[In, Out], in In) {
	r.ctx, r.in, r.admitted = ctx, in, b.now()
	r.class = permit.Class{Priority: messages.PriorityFrom(ctx), Tenant: messages.TenantFrom(ctx)}
	r.deadline, _ = ctx.Deadline()
	r.target = b.targetOf(in)
	r.entry.Value, r.inLine.Value = r, r
	b.router.admit(r)
}

// inCall reports whether a call under way will answer r. It needs Batcher.mu.
func (r *request[In, Out]) inCall() bool { return r.sent || r.bucket.sharedCall != nil }

// explain returns the error of a request that Sluice ends for the given
// reason, adding what is known of its calls. It needs Batcher.mu.
func (r *request[In, Out]) explain(reason error) error {
	err := reason
	if gaveUp, ok := reason.(*messages.RetryError); ok { //nolint:errorlint // only our own, unwrapped, is a template
		err = &messages.RetryError{Attempts: gaveUp.Attempts, Err: cmp.Or(r.cause, gaveUp.Err)}
	} else if r.cause != nil {
		err = &causedError{reason, r.cause}
	}
	if r.sent || r.inDoubt {
		err = &causedError{messages.ErrOutcomeUnknown, err}
	}
	return err
}

// causedError is a reason for ending a request, with what led to it. Its text
// is put together late, so that no user's Error method runs under a lock.
type causedError struct{ reason, cause error }

func (e *causedError) Error() string { return fmt.Sprintf("%v: %v", e.reason, e.cause) }

// Unwrap puts the cause first, for errors.As to find the request's own.
func (e *causedError) Unwrap() []error { return []error{e.cause, e.reason} }

// answer is a result on its way to a request that has been marked answered.
type answer[In, Out any] struct {
	to *request[In, Out]
	messages.Result[Out]
}

// deliver resolves the futures. It must be called without Batcher.mu, since it
// runs their callbacks.
func (b *Batcher[In, Out]) deliver(answers ...answer[In, Out]) {
	now, successes := b.now(), 0
	b.metrics.Duration.ObserveEach(len(answers), func(i int) time.Duration { return now - answers[i].to.admitted })
	for i := range answers {
		if err := answers[i].Err; err != nil {
			b.metrics.Requests[outcomeOf(err)].Inc()
		} else {
			successes++
		}
	}
	b.metrics.Requests[metrics.OutcomeSuccess].Add(float64(successes))
	for _, a := range answers {
		if a.to.reply != nil {
			a.to.reply <- a.Result
		} else {
			a.to.promise.Resolve(a.Value, a.Err)
		}
	}
}

func refusal[In, Out any](r *request[In, Out], err error) answer[In, Out] {
	return answer[In, Out]{r, messages.Result[Out]{Err: err}}
}

func outcomeOf(err error) metrics.Outcome {
	switch {
	case errors.Is(err, messages.ErrOutcomeUnknown):
		return metrics.OutcomeUnknown
	case errors.Is(err, messages.ErrClosed):
		return metrics.OutcomeClosed
	case errors.Is(err, messages.ErrCircuitOpen):
		return metrics.OutcomeCircuitOpen
	case errors.Is(err, messages.ErrOverloaded):
		return metrics.OutcomeOverloaded
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		return metrics.OutcomeCanceled
	}
	return metrics.OutcomeError
}

func (b *Batcher[In, Out]) targetOf(in In) permit.Target {
	if b.targeted {
		if targeted, ok := any(in).(permit.Targeted); ok {
			return targeted.Target()
		}
	}
	return permit.Target{Route: b.name}
}

var requestIDs atomic.Uint64
