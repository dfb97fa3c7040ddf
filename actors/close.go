package actors

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/sluice-actors/sluice/messages"
)

// Close refuses new requests with messages.ErrClosed, closes every window, and
// waits until all requests are answered and all actors have stopped.
//
// If ctx ends first, the requests that are left fail with messages.ErrClosed,
// calls under way are cancelled and given a moment to return, and the error
// matches ctx.Err(). Close may be called more than once. It frees the Name.
func (b *Batcher[In, Out]) Close(ctx context.Context) error {
	if ctx == nil {
		return errNilContext
	}
	b.drain()
	var err error
	select {
	case <-b.quiet:
	case <-ctx.Done():
		if b.abort() {
			err = fmt.Errorf("actors: batcher %q was closed before it had drained: %w", b.name, ctx.Err())
		}
		patience := time.NewTimer(2 * grace) // only a hook that hangs outlasts it
		defer patience.Stop()
		select {
		case <-b.quiet:
		case <-patience.C:
		}
	}
	b.release.Do(func() {
		for quota := range b.quotas { // constant since drain
			b.system.unwatch(quota)
		}
		b.system.runtime.ProcessRegistry.Remove(b.overseer)
		b.system.forget(b.name)
	})
	return err
}

// drain shuts the door, and tells the buckets to finish.
func (b *Batcher[In, Out]) drain() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closing {
		return
	}
	b.closing = true
	if b.running == 0 {
		close(b.quiet)
	}
	for _, k := range b.buckets {
		k.mailbox.post(drain{})
	}
}

// abort fails all that is left, and reports whether there was anything.
func (b *Batcher[In, Out]) abort() bool {
	b.mu.Lock()
	cutShort := b.pending > 0
	buckets := slices.Collect(maps.Values(b.buckets))
	b.mu.Unlock()

	for _, k := range buckets {
		k.fail(messages.ErrClosed, true)
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	for c := range b.calls {
		c.abandon()
	}
	return cutShort
}

// stopped counts the end of an actor, a call or a hook.
func (b *Batcher[In, Out]) stopped() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.running--; b.running == 0 && b.closing {
		close(b.quiet)
	}
}
