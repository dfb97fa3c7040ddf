package actors

import (
	"context"
	"errors"

	"github.com/sluice-actors/sluice/internal/ledger"
	"github.com/sluice-actors/sluice/internal/outcome"
	"github.com/sluice-actors/sluice/messages"
)

// handler is whichever of the user's handlers a batcher has, without its types.
type handler interface {
	handle(ctx context.Context, key any, items []*entry) (outcome.Call, values)
}

// values is what one call returned for its items, without their type.
type values interface {
	// deliver hands each caller its answer. Do may use the request again at once.
	deliver(answers []ledger.Answer[caller])
	// orphan returns the call of OnOrphan for that item, or nil if there is no hook.
	orphan(of *entry, item int) func()
}

type typedHandler[K comparable, In, Out any] struct{ opts Options[K, In, Out] }

func (h *typedHandler[K, In, Out]) handle(ctx context.Context, boxedKey any, items []*entry) (outcome.Call, values) {
	key, _ := boxedKey.(K) // it fails for a nil interface, which is the zero K
	v := &typedValues[In, Out]{onOrphan: h.opts.OnOrphan}
	var err error
	switch {
	case h.opts.Batch != nil:
		ins := make([]In, len(items))
		for i, item := range items {
			ins[i] = v.requestOf(item).in
		}
		v.results, err = h.opts.Batch(ctx, key, ins)
	case h.opts.Each != nil:
		v.results = only(h.opts.Each(ctx, v.requestOf(items[0]).in))
	default:
		v.results = only(h.opts.Share(ctx, key))
	}
	ended := outcome.Read(v.results, err, len(items), errors.Is(context.Cause(ctx), context.DeadlineExceeded))
	if err != nil || len(v.results) != len(items) {
		v.results = nil // they cannot be matched to their callers
	}
	return ended, v
}

func only[Out any](value Out, err error) []messages.Result[Out] {
	return []messages.Result[Out]{{Value: value, Err: err}}
}

type typedValues[In, Out any] struct {
	results  []messages.Result[Out]
	onOrphan func(In, Out)
}

func (*typedValues[In, Out]) requestOf(e *entry) *request[In, Out] {
	return e.Caller.typed.(*request[In, Out])
}

func (v *typedValues[In, Out]) deliver(answers []ledger.Answer[caller]) {
	for _, a := range answers {
		result := messages.Result[Out]{Err: a.Err}
		if a.Item != ledger.NoItem && v.results != nil {
			result.Value = v.results[a.Item].Value
		}
		if r := v.requestOf(a.Request); r.reply != nil {
			r.reply <- result
		} else {
			r.promise.Resolve(result.Value, result.Err)
		}
	}
}

func (v *typedValues[In, Out]) orphan(of *entry, item int) func() {
	if v.onOrphan == nil {
		return nil
	}
	in, out := v.requestOf(of).in, v.results[item].Value
	return func() { v.onOrphan(in, out) }
}
