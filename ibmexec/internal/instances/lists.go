package instances

import (
	"context"
	"time"

	"github.com/sluice-actors/sluice/internal/wire"
	"github.com/sluice-actors/sluice/messages"
)

const (
	// gatherEvery is the beat on which lists are sent while instances are being
	// written to. Each write outdates the list, so without it a flood of launches
	// would list once for each.
	gatherEvery = time.Second
	// leastTimeToGather is the shortest deadline that can spare a beat.
	leastTimeToGather = 8 * gatherEvery
)

// gatherKey is equal for lists that one call can answer, in the same turn.
type gatherKey struct {
	path, identity, tenant string
	priority               messages.Priority
}

// gathering is the lists that wait for one beat. The first of them is sent then,
// and so after every write that any of them must see.
type gathering struct {
	done  chan struct{}
	reply *wire.Reply // set before done is closed, if the others can have it
}

// List answers req, a list, from memory or by calling send. While instances are
// being written to, it shares one call with the lists of the same beat.
func (m *Memory) List(ctx context.Context, req *wire.Request, send func(context.Context, *wire.Request) (*wire.Reply, error)) (*wire.Reply, error) {
	req.Fresh = wire.Freshness{Kind: "instance_list", For: m.life, Version: func() uint64 { return m.writes.listVersion(time.Now()) }}
	now := time.Now()
	deadline, limited := ctx.Deadline()
	if !req.Cacheable() || limited && deadline.Sub(now) < leastTimeToGather || !m.writes.busy(now) || m.client.Peek(req) != nil {
		return send(ctx, req)
	}

	key := gatherKey{req.URL.EscapedPath(), req.Identity(), messages.TenantFrom(ctx), messages.PriorityFrom(ctx)}
	g, first := m.gather(key)
	if !first {
		select {
		case <-g.done:
			if g.reply != nil {
				return g.reply, nil
			}
		case <-ctx.Done():
		}
		return send(ctx, req)
	}

	defer close(g.done)
	select {
	case <-time.After(now.Truncate(gatherEvery).Add(gatherEvery).Sub(now)):
	case <-ctx.Done():
	}
	m.mu.Lock()
	delete(m.gatherings, key)
	m.mu.Unlock()
	r, err := send(ctx, req)
	if err == nil && r.Whole() {
		g.reply = r
	}
	return r, err
}

func (m *Memory) gather(key gatherKey) (g *gathering, first bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if first = m.gatherings[key] == nil; first {
		m.gatherings[key] = &gathering{done: make(chan struct{})}
	}
	return m.gatherings[key], first
}
