package batcher

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/messages"
)

// drainTimeout bounds how long a batcher lives on after its context has ended.
const drainTimeout = 10 * time.Minute

type systemKey struct{}

// WithSystem returns a context for [NewBatcher] and [NewPricingBatcher] that
// puts their batchers in the host's System, and so in its metrics and logs.
// Without it, each batcher has a silent System of its own, at about 3 MB.
func WithSystem(ctx context.Context, sys *actors.System) context.Context {
	return context.WithValue(ctx, systemKey{}, sys)
}

// door is the way to a batcher that lives as long as a context.
type door[In, Out any] struct {
	life    context.Context
	batcher *actors.Batcher[In, Out]
	err     error // why there is no batcher
}

func open[K comparable, In, Out any](ctx context.Context, opts actors.Options[K, In, Out]) door[In, Out] {
	b, err := start(ctx, opts)
	return door[In, Out]{ctx, b, err}
}

func (d door[In, Out]) do(ctx context.Context, in In) (out Out, err error) {
	switch {
	case d.err != nil:
		return out, d.err
	case d.life.Err() != nil:
		return out, fmt.Errorf("%w: %w", messages.ErrClosed, d.life.Err())
	}
	return d.batcher.Do(ctx, in)
}

func start[K comparable, In, Out any](ctx context.Context, opts actors.Options[K, In, Out]) (*actors.Batcher[In, Out], error) {
	if ctx == nil {
		return nil, errors.New("batcher: the context is nil")
	}
	sys, _ := ctx.Value(systemKey{}).(*actors.System)
	if sys == nil {
		var err error
		if sys, err = actors.NewSystem(actors.Config{}); err != nil {
			return nil, err
		}
	}
	b, err := actors.NewBatcher(sys, opts)
	for name, n := opts.Name, 2; errors.Is(err, actors.ErrNameTaken); n++ {
		opts.Name = fmt.Sprintf("%s_%d", name, n)
		b, err = actors.NewBatcher(sys, opts)
	}
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTimeout)
		defer cancel()
		_ = b.Close(ctx) // the callers that it cuts short get the error
	})
	return b, nil
}
