package ledger

import "github.com/sluice-actors/sluice/internal/outcome"

// Handler is the kind of handler that a batcher has.
type Handler int

// The handlers, as in actors.Options.
const (
	Batch Handler = iota
	Each
	Share
)

// mode is all that differs between the kinds of handler.
type mode[T any] interface {
	// joinable returns the job that a new request joins without a window, or nil.
	joinable(b *Bucket[T]) *Job[T]
	// join adds r to that job.
	join(j *Job[T], r *Request[T], e *Effects[T])
	// room returns how many requests j would take from a window.
	room(j *Job[T]) int
	// dispatch makes jobs of a window that has closed.
	dispatch(window *Job[T], e *Effects[T])
	// send returns the requests that j's call gives to the handler.
	send(j *Job[T], e *Effects[T]) []*Request[T]
	// settle passes each request of a call that has ended to s.
	settle(s *settlement[T], call *outcome.Call)
}

func modeOf[T any](handler Handler, l *Ledger[T]) mode[T] {
	switch handler {
	case Each:
		return each[T]{writes[T]{l}}
	case Share:
		return share[T]{l}
	default:
		return batch[T]{writes[T]{l}}
	}
}
