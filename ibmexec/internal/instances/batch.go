package instances

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/ibmexec/internal/payload"
	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/internal/wire"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

const (
	// estimateLife is how long the size of the fleet is taken to stay the same.
	estimateLife = 5 * time.Minute
	// maxThrottles is how often a page is refused before its gets go by themselves,
	// in case it is only lists that the API refuses.
	maxThrottles = 4
)

// Batcher answers concurrent gets from a list. The API cannot list by id, so it
// pages through all instances, for as long as that looks cheaper than a call for
// each get that is left. All its requests must be on the same terms.
type Batcher struct {
	client  *wire.Client
	batcher *actors.Batcher[*get, *wire.Reply]

	mu       sync.Mutex
	fleet    fleet
	observed time.Time
}

type result = messages.Result[*wire.Reply]

// get is one request in a Batcher.
type get struct {
	id, listPath string
	req          *wire.Request
	// The handler's, and the same for all that are in one batch.
	scan  *scan
	alone bool
}

// scan is a list under way.
type scan struct {
	next      string        // the token of its next page
	page      *wire.Request // for that page
	seen      int           // instances
	callsLeft int           // after which single gets would have been no dearer
	throttles int
}

// Target implements permit.Targeted.
func (g *get) Target() permit.Target {
	if g.scan != nil {
		return g.scan.page.Target()
	}
	return g.req.Target()
}

// NewBatcher adds the batcher.
func NewBatcher(client *wire.Client) (*Batcher, error) {
	b := &Batcher{client: client}
	var err error
	b.batcher, err = wire.Start(client, actors.Options[*supervisor.Quota, *get, *wire.Reply]{
		Name: "get_instance", IdleTimeout: 20 * time.Millisecond, MaxTimeout: 250 * time.Millisecond, MaxItems: 5000,
		Key:     func(g *get) *supervisor.Quota { return client.Quota(g.req.Quota) },
		QuotaOf: func(q *supervisor.Quota) *supervisor.Quota { return q },
		Batch:   b.step,
	})
	return b, err
}

// Submit answers req, a get of the instance with that id from the list at that path.
func (b *Batcher) Submit(ctx context.Context, req *wire.Request, listPath, id string) *messages.Future[*wire.Reply] {
	return b.batcher.Submit(ctx, &get{id: id, listPath: listPath, req: req})
}

// step makes the next call for gets. The first of a list waits for a permit of its
// own, so that the quota knows which route to blame if it fails.
func (b *Batcher) step(ctx context.Context, _ *supervisor.Quota, gets []*get) ([]result, error) {
	wanted := map[string]bool{}
	for _, g := range gets {
		wanted[g.id] = true
	}
	switch s := gets[0].scan; {
	case s != nil && s.throttles >= maxThrottles:
		return b.proceed(gets, nil, nil, attempt.Report{Unsent: true}), nil
	case s != nil:
		return b.readPage(ctx, gets, wanted, s)
	case !gets[0].alone && b.pagesAfter(0) < len(wanted):
		return b.proceed(gets, nil, &scan{callsLeft: len(wanted) - 1}, attempt.Report{Unsent: true}), nil
	}

	r, err := b.client.Send(ctx, gets[0].req)
	results := b.proceed(gets, nil, nil, attempt.Report{})
	for i, g := range gets {
		if g.id == gets[0].id {
			results[i] = result{Value: r, Err: wire.Repeatable(err)}
		}
	}
	return results, nil
}

// readPage fails no get for what befalls the list: they then go by themselves.
func (b *Batcher) readPage(ctx context.Context, gets []*get, wanted map[string]bool, s *scan) ([]result, error) {
	r, err := b.client.Send(ctx, s.page)
	switch kind := messages.Classify(err).Kind; {
	case err == nil:
	case b.limitRefused(s.page, err):
		return b.proceed(gets, nil, new(*s), attempt.Report{}), nil
	case wire.Bare(err) != nil, kind == messages.KindTransient:
		return b.proceed(gets, nil, nil, attempt.Report{Fault: wire.Refused(err) == nil}), nil
	case kind == messages.KindThrottled:
		s.throttles++
		fallthrough
	default: // what has no token or no permit would fare no better alone
		return nil, err
	}

	page, err := payload.DecodePage(r)
	found := map[string]*wire.Reply{}
	for _, raw := range page.Instances {
		if id := payload.ID(raw); wanted[id] {
			found[id] = r.Restated(http.StatusOK, raw)
		}
	}
	s = &scan{next: page.Next, seen: s.seen + len(page.Instances), callsLeft: s.callsLeft - 1}
	if err == nil {
		b.observe(page, s.seen)
	}
	if s.next == "" || s.callsLeft == 0 || b.pagesAfter(s.seen) >= len(wanted)-len(found) {
		s = nil
	}
	return b.proceed(gets, found, s, attempt.Report{}), nil
}

// proceed answers the gets that were found. The others go on with s, or each by
// itself if that is nil. call is what the quota should hear of the call just made.
func (b *Batcher) proceed(gets []*get, found map[string]*wire.Reply, s *scan, call attempt.Report) []result {
	if s != nil {
		b.mu.Lock()
		s.page = b.fleet.pageRequest(gets[0].req, gets[0].listPath, s.next)
		b.mu.Unlock()
	}
	results := make([]result, len(gets))
	for i, g := range gets {
		if results[i].Value = found[g.id]; results[i].Value != nil {
			continue
		}
		next := call
		next.Again, next.Group = true, "list"
		if g.scan, g.alone = s, s == nil; g.alone {
			next.Group = "id " + g.id
		}
		results[i].Err = &next
	}
	return results
}

func (b *Batcher) pagesAfter(seen int) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	if time.Since(b.observed) > estimateLife {
		return firstListAt - 1
	}
	return b.fleet.pagesAfter(seen)
}

func (b *Batcher) observe(page payload.Page, seen int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.fleet.observe(page, seen)
	b.observed = time.Now()
}

func (b *Batcher) limitRefused(page *wire.Request, err error) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.fleet.limitRefused(page, err)
}
