// Package instances reads instances in fewer calls than one each. A [Batcher]
// does so for gets that come together, and a [Memory] for those that come in turn.
// Neither says that an instance is missing: only the API's own 404 does.
package instances

import (
	"context"
	"crypto/sha256"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/ibmexec/internal/payload"
	"github.com/sluice-actors/sluice/ibmexec/internal/route"
	"github.com/sluice-actors/sluice/internal/fresh"
	"github.com/sluice-actors/sluice/internal/wire"
	"github.com/sluice-actors/sluice/messages"
)

const (
	// Gets wait pagePatience for a page, and then go by themselves. The page has
	// pageTimeout, and serves later gets if it comes.
	pagePatience = 3 * time.Second
	pageTimeout  = 10 * time.Second
	// An identity's sweeps are remembered for scopeLife, which spans several rounds
	// of a controller. At 1.5 KB each, maxScopes of them take about 400 KB.
	scopeLife = 30 * time.Minute
	maxScopes = 256
)

// Memory lets reads of instances be answered by earlier ones, and gets by the pages
// of a list. The answers themselves are in the memory of the wire.Client.
type Memory struct {
	client *wire.Client
	life   time.Duration
	writes writeLog

	mu         sync.Mutex // guards the scopes' fields too
	scopes     map[[sha256.Size]byte]*scope
	gatherings map[gatherKey]*gathering
}

// scope is the gets that one list can answer: those on the same terms.
type scope struct {
	sweep
	// reading ends when the page under way has been taken in, or is overdue. It is
	// nil if there is none.
	reading context.Context
	used    time.Time
}

// NewMemory returns a Memory whose answers are at most life old.
func NewMemory(client *wire.Client, life time.Duration) *Memory {
	return &Memory{
		client: client, life: life, writes: writeLog{life: life},
		scopes: map[[sha256.Size]byte]*scope{}, gatherings: map[gatherKey]*gathering{},
	}
}

// BeginWrite is told of each write before it is sent. end must follow, with the
// time until which the write may still land.
func (m *Memory) BeginWrite(r route.Route) (end func(settled time.Time)) {
	if r.Kind == route.ChangeBalancer {
		return func(time.Time) {}
	}
	// An instance shows its volumes, interfaces and much else that has its own path.
	broad := r.Kind != route.CreateInstance && r.Kind != route.ChangeInstance
	return m.writes.begin(r.Instance, broad, time.Now())
}

// PrepareGet lets req, a get, be answered from memory. If a list looks cheaper than
// the gets that are still to come, it returns a function that puts the instance
// there, as far as the list has it. Either way, req is then sent as any other read.
func (m *Memory) PrepareGet(req *wire.Request, r route.Route) (list func(context.Context)) {
	req.Fresh = m.freshness(r.Instance)
	if !req.Cacheable() || !onlyNamesAVersion(req.URL) {
		return nil
	}
	hit, now := m.client.Peek(req) != nil, time.Now()
	key := sha256.Sum256([]byte(r.List + " " + req.Identity()))
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.scope(key, now)
	if s.get(r.Instance, hit, now, m.life); hit || !s.wantsPage() {
		return nil
	}
	began, lists := s.began, s.lists
	return func(ctx context.Context) {
		m.awaitPages(ctx, req, func() context.Context {
			m.mu.Lock()
			defer m.mu.Unlock()
			if !s.began.Equal(began) || s.lists != lists || !s.wantsPage() {
				return nil
			}
			return m.nextPage(ctx, s, req, r.List)
		})
	}
}

func (m *Memory) freshness(escapedID string) wire.Freshness {
	return wire.Freshness{Kind: "instance", For: m.life, Version: func() uint64 { return m.writes.version(escapedID, time.Now()) }}
}

// onlyNamesAVersion reports whether the query of a get means the same on a list.
func onlyNamesAVersion(u *url.URL) bool {
	for key := range u.Query() {
		if key != "version" && key != "generation" && key != "maturity" {
			return false
		}
	}
	return true
}

// scope returns the scope with that key, which it makes if need be. It needs m.mu.
func (m *Memory) scope(key [sha256.Size]byte, now time.Time) *scope {
	s := m.scopes[key]
	if s == nil {
		maps.DeleteFunc(m.scopes, func(_ [sha256.Size]byte, s *scope) bool { return now.Sub(s.used) > scopeLife })
		if len(m.scopes) >= maxScopes {
			clear(m.scopes) // all that is lost is a few calls, to learn again
		}
		s = new(scope)
		m.scopes[key] = s
	}
	s.used = now
	return s
}

// awaitPages waits for one page after another until req can be answered. It leaves
// req half of its time, to be sent by itself.
func (m *Memory) awaitPages(ctx context.Context, req *wire.Request, next func() context.Context) {
	if deadline, ok := ctx.Deadline(); ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Until(deadline)/2)
		defer cancel()
	}
	for ctx.Err() == nil && m.client.Peek(req) == nil {
		page := next()
		if page == nil {
			return
		}
		select {
		case <-page.Done():
		case <-ctx.Done():
		}
		if errors.Is(page.Err(), context.DeadlineExceeded) {
			return
		}
	}
}

// nextPage returns s.reading for the page under way, which it sends for on the
// terms of get if there is none. It needs m.mu.
func (m *Memory) nextPage(ctx context.Context, s *scope, get *wire.Request, listPath string) context.Context {
	if s.reading != nil {
		return s.reading
	}
	req, began := s.fleet.pageRequest(get, listPath, s.listing.next), s.began
	reading, done := context.WithTimeout(context.Background(), pagePatience)
	s.reading = reading
	go func() { // ends with the page: within pageTimeout, or with the System
		defer done()
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), pageTimeout)
		defer cancel()
		page, err := m.readPage(ctx, req, get, listPath)

		m.mu.Lock()
		defer m.mu.Unlock()
		switch s.reading = nil; {
		case !s.began.Equal(began), s.fleet.limitRefused(req, err):
		case err != nil:
			s.failed()
		default:
			s.read(page)
		}
	}()
	return reading
}

// readPage remembers each instance on a page as the answer to a get of its own,
// unless a write to it has ended since before the page was asked for.
func (m *Memory) readPage(ctx context.Context, req, get *wire.Request, listPath string) (payload.Page, error) {
	clock := m.writes.now()
	r, err := m.client.Submit(ctx, req).Await(ctx)
	if err != nil {
		return payload.Page{}, err
	}
	page, err := payload.DecodePage(r)
	for _, raw := range page.Instances {
		id := url.PathEscape(payload.ID(raw))
		u := *get.URL
		u.RawPath = listPath + "/" + id
		u.Path, _ = url.PathUnescape(u.RawPath) // it is made of escaped paths
		own := m.client.NewRequest(http.MethodGet, &u, get.Header, nil)
		own.Host, own.Principal, own.Fresh = get.Host, get.Principal, m.freshness(id)
		if version := own.Fresh.Version(); id != "" && version != fresh.Unsettled && version <= clock+1 {
			m.client.Remember(own, r.Restated(http.StatusOK, raw), version)
		}
	}
	return page, err
}

// Submit answers req, a get, without waiting.
func (m *Memory) Submit(ctx context.Context, req *wire.Request, r route.Route) *messages.Future[*wire.Reply] {
	list := m.PrepareGet(req, r)
	if list == nil {
		return m.client.Submit(ctx, req)
	}
	promise := new(messages.Promise[*wire.Reply])
	promise.Bind(ctx)
	go func() { // ends with ctx, or with the list
		list(ctx)
		m.client.Submit(ctx, req).Notify(func(r *wire.Reply, err error) { promise.Resolve(r, err) })
	}()
	return promise.Future()
}
