// Package batcher has the API of the Karpenter IBM Cloud provider's pkg/batcher,
// on top of Sluice. The provider adopts it by changing an import path.
//
// It keeps what callers rely on: results by position, an error for just the
// items left unanswered, and batches that finish after the constructor's context
// has ended. It differs where the original was at fault:
//
//   - Add returns when its context ends, and fails after shutdown.
//   - A batch runs on a context of its own, with the values of its first
//     caller's, so that one caller's cancellation fails nobody else.
//   - A panic or a surplus result is an error.
//   - Each bucket has its own window, and MaxItems caps a batch.
//   - Busy workers stall nothing, the queue is bounded, and an error marked with
//     messages.Throttled slows the batcher and is retried.
package batcher

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/messages"
)

// Options describes a [Batcher].
type Options[T, U any] struct {
	// Name labels the metrics. If the System has a batcher of that name already,
	// "_2" is added.
	Name string
	// A window closes when no request has come for IdleTimeout (default 35 ms),
	// or when it has been open for MaxTimeout (default 1 s).
	IdleTimeout time.Duration
	MaxTimeout  time.Duration
	// MaxItems caps a batch. 0 means no cap.
	MaxItems int
	// MaxRequestWorkers caps the batches that run at once. 0 means 100.
	MaxRequestWorkers int
	// ExecutionTimeout ends the context of a batch. 0 means 30 s.
	ExecutionTimeout time.Duration
	// RequestHasher picks a request's bucket. Nil means DefaultHasher.
	RequestHasher RequestHasher[T]
	// BatchExecutor runs a batch. It is required.
	BatchExecutor BatchExecutor[T, U]
}

// Result is the answer to one request.
type Result[U any] struct {
	Output *U
	Err    error
}

// BatchExecutor answers a batch, by position.
type BatchExecutor[T, U any] func(ctx context.Context, input []*T) []Result[U]

// Batcher gathers requests with the same hash into batches. It is safe for
// concurrent use.
type Batcher[T, U any] struct {
	hasher RequestHasher[T]
	door   door[hashed[T], *U]
}

type hashed[T any] struct {
	hash  uint64
	input *T
}

var errUnanswered = fmt.Errorf("batcher: the BatchExecutor left this request unanswered: %w", messages.ErrResultCount)

// NewBatcher returns a batcher that takes requests until ctx ends. Those that it
// has taken by then are still run. If the options make no sense, every Add
// returns an error that says why.
func NewBatcher[T, U any](ctx context.Context, options Options[T, U]) *Batcher[T, U] {
	b := &Batcher[T, U]{hasher: options.RequestHasher}
	if b.hasher == nil {
		b.hasher = DefaultHasher[T]
	}
	if options.BatchExecutor == nil {
		b.door.err = errors.New("batcher: Options.BatchExecutor is nil")
		return b
	}
	if options.MaxTimeout > 0 { // the original let the shorter one win
		options.IdleTimeout = min(options.IdleTimeout, options.MaxTimeout)
	}
	b.door = open(ctx, actors.Options[uint64, hashed[T], *U]{
		Name:           options.Name,
		Key:            func(h hashed[T]) uint64 { return h.hash },
		IdleTimeout:    options.IdleTimeout,
		MaxTimeout:     options.MaxTimeout,
		MaxItems:       cmp.Or(options.MaxItems, math.MaxInt),
		MaxInFlight:    options.MaxRequestWorkers,
		AttemptTimeout: options.ExecutionTimeout,
		Batch: func(ctx context.Context, _ uint64, batch []hashed[T]) ([]messages.Result[*U], error) {
			inputs := make([]*T, len(batch))
			for i, h := range batch {
				inputs[i] = h.input
			}
			return byPosition(options.BatchExecutor(ctx, inputs), len(batch)), nil
		},
	})
	return b
}

// byPosition fills up missing results with errors. A surplus is left in, for the
// batcher to refuse: then no position can be trusted.
func byPosition[U any](answers []Result[U], items int) []messages.Result[*U] {
	results := make([]messages.Result[*U], max(items, len(answers)))
	for i := range results {
		if i < len(answers) {
			results[i] = messages.Result[*U]{Value: answers[i].Output, Err: answers[i].Err}
		} else {
			results[i].Err = errUnanswered
		}
	}
	return results
}

// Add submits a request, and waits for its result or for ctx to end.
func (b *Batcher[T, U]) Add(ctx context.Context, input *T) Result[U] {
	var (
		hash uint64
		err  error
	)
	guard.Run(func() { hash, err = b.hasher(ctx, input) }, func(crash *messages.PanicError) { err = crash })
	if err != nil {
		return Result[U]{Err: fmt.Errorf("batcher: hashing request: %w", err)}
	}
	output, err := b.door.do(ctx, hashed[T]{hash, input})
	return Result[U]{output, err}
}
