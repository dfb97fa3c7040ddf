package ledger

import (
	"cmp"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/list"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

// Request is one caller's question. Its exported fields are set before Admit, and
// are constant from then on.
//
// It is pending until nothing more will be done for it. That is usually when it
// is answered, but one whose caller left stays while a call may yet succeed for it.
type Request[T any] struct {
	Caller             T
	Class              permit.Class
	Admitted, Deadline time.Time
	// Done is closed when the caller's context ends.
	Done <-chan struct{}

	id       uint64
	job      *Job[T]                 // nil unless it is pending
	inLine   *list.Node[*Request[T]] // its place in its resource's line
	past     *past                   // nil until a call leaves it pending
	called   *time.Time              // the start of its first call, or nil
	sent     bool                    // a call that may have effects is carrying it
	answered bool
}

// past is what a request's own calls have met. No other request is judged by it.
type past struct {
	history attempt.History
	cause   error     // the last upstream error
	since   time.Time // from when its wait for the API counts
	failed  bool      // its last call failed, so the next is a retry
	inDoubt bool      // a write may have taken effect
}

// QueueWait returns how long r waited for its first call, if it had one. It may
// be called once r has been answered.
func (r *Request[T]) QueueWait() (wait time.Duration, called bool) {
	if r.called == nil {
		return 0, false
	}
	return max(0, r.called.Sub(r.Admitted)), true
}

func (r *Request[T]) enterCall(j *Job[T]) {
	if r.called == nil && !r.answered {
		r.called = &j.started
	}
}

func (r *Request[T]) history() attempt.History {
	if r.past == nil {
		return attempt.History{}
	}
	return r.past.history
}

func (r *Request[T]) failed() bool  { return r.past != nil && r.past.failed }
func (r *Request[T]) inDoubt() bool { return r.past != nil && r.past.inDoubt }

// since returns when r began to wait for the API.
func (r *Request[T]) since() time.Time {
	if r.past != nil {
		return r.past.since
	}
	if r.Admitted.After(r.job.since) {
		return r.Admitted
	}
	return r.job.since
}

// callerLeft reports whether r's context has ended. Withdraw is then on its way.
func (r *Request[T]) callerLeft() bool {
	select {
	case <-r.Done:
		return true
	default:
		return false
	}
}

// explain returns the error of a request that Sluice ends for the given reason,
// adding what is known of the request's own calls.
func (r *Request[T]) explain(reason error) error {
	var cause error
	if r.past != nil {
		cause = r.past.cause
	}
	err := reason
	if gaveUp, ok := reason.(*messages.RetryError); ok { //nolint:errorlint // only our own, unwrapped, is to be filled in
		err = &messages.RetryError{Attempts: r.history().Calls, Err: cmp.Or(cause, gaveUp.Err)}
	} else if cause != nil {
		err = attempt.Because(reason, cause)
	}
	if r.sent || r.inDoubt() {
		err = attempt.Because(messages.ErrOutcomeUnknown, err)
	}
	return err
}
