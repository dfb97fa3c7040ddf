package ibmexec

import (
	"context"
	"sync/atomic"
)

// readKey is equal for reads that may share a call.
type readKey struct {
	quota, method, path, identity string
	epoch                         uint64
	streams                       bool
}

type readRequestKey struct{}

// asRead returns how to submit req to a sharing batcher. A Share handler is
// given a key and the context of its oldest caller, so the request rides there.
func (c *Client) asRead(ctx context.Context, req *request) (context.Context, readKey) {
	key := readKey{req.quota, req.method, req.url.EscapedPath(), req.identity(), c.epoch.current(), req.streams}
	return context.WithValue(ctx, readRequestKey{}, req), key
}

func (c *Client) read(ctx context.Context, _ readKey) (*reply, error) {
	req, _ := ctx.Value(readRequestKey{}).(*request) // asRead put it there
	c.epoch.readBegins()
	r, err := c.send(ctx, req)
	return r, repeatable(err)
}

// writeEpoch keeps a read from joining a call that began before a write ended.
// It only advances if a read has begun since it last did, so that reads which
// wait behind a flood of writes still find each other.
type writeEpoch struct {
	state atomic.Uint64 // twice the epoch, plus one if a read has begun in it
}

func (e *writeEpoch) current() uint64 { return e.state.Load() / 2 }

func (e *writeEpoch) readBegins() { e.state.Or(1) }

func (e *writeEpoch) writeEnds() {
	if state := e.state.Load(); state%2 == 1 {
		e.state.CompareAndSwap(state, state+1) // if this fails, another write has done it
	}
}
