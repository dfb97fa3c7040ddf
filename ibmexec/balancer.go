package ibmexec

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/messages"
)

// poolKey is the bucket of a write. pool is "" for a write to the load balancer
// itself or to its listeners.
type poolKey struct{ quota, balancer, pool string }

// resource is the whole load balancer, since that is what IBM locks.
func (k poolKey) resource() string { return k.quota + k.balancer }

func (k poolKey) membersPath() string { return k.balancer + "/pools/" + k.pool + "/members" }

// poolWrite is one write to a load balancer.
type poolWrite struct {
	plainCall // as it is sent alone
	key       poolKey
	// At most one of these is set, if the write could merge with others that
	// have the same terms.
	patch  patch
	change *memberChange
	terms  string

	// The handler's.
	roster   *roster // the members as just read, good for the next call only
	rereads  int     // of a roster that had gone stale
	conflict error   // the 409 that it met, if any
}

// bodyHeaders may differ between writes that merge.
var bodyHeaders = []string{"Accept", "Content-Type", "Content-Length", "Content-Encoding"}

func newPoolWrite(req *request, route route) *poolWrite {
	w := &poolWrite{plainCall: plainCall{request: req}, key: poolKey{req.quota, route.balancer, route.pool}}
	if route.pool == "" || req.conditional() {
		return w
	}
	w.terms = req.identity(bodyHeaders...)
	if len(route.below) == 0 && req.method == http.MethodPatch && req.isMergePatch() {
		w.patch, _ = decodeBody[patch](req.header, req.body)
	} else {
		w.change = parseMemberChange(req, route.below)
	}
	return w
}

// writeToPool makes the one call that takes the oldest of writes a step further.
// It answers those that the call settles, and asks again for the rest.
func (c *Client) writeToPool(ctx context.Context, key poolKey, writes []*poolWrite) ([]messages.Result[*reply], error) {
	defer c.epoch.writeEnds()
	head := writes[0]
	known := head.roster
	for _, w := range writes {
		w.roster = nil
	}
	// A PUT undoes what others did since the read, so no pause may come between
	// them. But under a slow enough quota every read is stale.
	if known != nil && c.cfg.MergeMembers && time.Since(known.source.received) > rosterLife && head.rereads < 2 {
		known, head.rereads = nil, head.rereads+1
	}

	var results []messages.Result[*reply] // for the first few
	switch {
	case c.locks.held(key):
		results = c.pollLock(ctx, head)
	case head.patch != nil:
		results = c.sendPatches(ctx, writes)
	case known != nil:
		results = c.writeMembers(ctx, writes, known)
	case c.needsRoster(writes):
		results = c.readMembers(ctx, writes)
	default:
		results = c.sendAlone(ctx, head, &head.plainCall)
	}

	if len(results) > 0 {
		// What holds up one write holds up all, and they can still merge later.
		if kind := messages.Classify(results[0].Err).Kind; kind == messages.KindBusy || kind == messages.KindThrottled {
			return nil, results[0].Err
		}
	}
	for len(results) < len(writes) {
		results = append(results, messages.Result[*reply]{Err: nextStep})
	}
	return results, nil
}

const rosterLife = 2 * time.Second

var nextStep error = &attempt.Report{Again: true}

// sendAlone sends one write on behalf of w, and notes what it did to the lock.
func (c *Client) sendAlone(ctx context.Context, w *poolWrite, call *plainCall) []messages.Result[*reply] {
	r, err := c.callPlainly(ctx, call)
	failure := messages.Classify(err)
	if failure.Kind == messages.KindBusy {
		w.conflict = failure.Err
	}
	if err == nil || failure.Kind == messages.KindBusy || failure.Kind == messages.KindTransient {
		c.locks.set(w.key, true)
	}
	return []messages.Result[*reply]{{Value: r, Err: err}}
}

// sendMerged sends req in place of writes, and gives them all its result.
func (c *Client) sendMerged(ctx context.Context, writes []*poolWrite, req *request) []messages.Result[*reply] {
	for _, w := range writes {
		req.standsFor = append(req.standsFor, w.request)
	}
	call := &plainCall{request: req}
	result := c.sendAlone(ctx, writes[0], call)[0]
	if refusal := refused(result.Err); refusal != nil {
		result.Err = messages.BadItem(refusal)
	}
	results := make([]messages.Result[*reply], len(writes))
	for i, w := range writes {
		w.mayHaveLanded = w.mayHaveLanded || call.mayHaveLanded
		results[i] = result
	}
	return results
}

var errLocked = errors.New("ibmexec: the load balancer is being updated")

// pollLock asks whether the load balancer is ready for w.
func (c *Client) pollLock(ctx context.Context, w *poolWrite) []messages.Result[*reply] {
	r, err := c.send(ctx, w.sibling(http.MethodGet, w.key.balancer, nil, nil))
	if err != nil && bare(err) == nil {
		return []messages.Result[*reply]{{Err: err}}
	}
	if err == nil {
		balancer, _ := decode[struct {
			Status string `json:"provisioning_status"`
		}](r)
		if strings.HasSuffix(balancer.Status, "_pending") {
			return []messages.Result[*reply]{{Err: messages.Busy(cmp.Or(w.conflict, errLocked))}}
		}
	}
	c.locks.set(w.key, false) // if the poll failed, the write will find out
	if fault := ambiguous(err); fault != nil {
		return []messages.Result[*reply]{{Err: &attempt.Report{Err: fault.fault(), Again: true, Fault: true}}}
	}
	return nil
}

// lockMemory is how long a load balancer is assumed locked without a poll.
const lockMemory = 3 * time.Minute

// balancerLocks has the load balancers that are probably locked, so that the
// next write starts with a poll and not with a conflict.
type balancerLocks struct {
	mu    sync.Mutex
	since map[string]time.Time
}

func (l *balancerLocks) held(key poolKey) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return time.Since(l.since[key.resource()]) < lockMemory
}

func (l *balancerLocks) set(key poolKey, held bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	maps.DeleteFunc(l.since, func(_ string, since time.Time) bool { return time.Since(since) >= lockMemory })
	if l.since == nil {
		l.since = map[string]time.Time{}
	}
	if held {
		l.since[key.resource()] = time.Now()
	} else {
		delete(l.since, key.resource())
	}
}
