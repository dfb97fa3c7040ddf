// Package balancers writes to load balancers. A write locks the whole balancer for
// a minute or more, so they go one at a time, in order, and wait out the lock.
// Patches that queue up meanwhile merge, and so can changes of members.
package balancers

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/ibmexec/internal/payload"
	"github.com/sluice-actors/sluice/ibmexec/internal/route"
	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/internal/wire"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

// Writer is the batcher of writes to load balancers.
type Writer struct {
	client       *wire.Client
	batcher      *actors.Batcher[*write, *wire.Reply]
	mergeMembers bool
	locks        locks
}

type result = messages.Result[*wire.Reply]

// New adds the batcher. mergeMembers lets one PUT stand for changes of members.
func New(client *wire.Client, mergeMembers bool) (*Writer, error) {
	b := &Writer{client: client, mergeMembers: mergeMembers}
	var err error
	b.batcher, err = wire.Start(client, actors.Options[poolKey, *write, *wire.Reply]{
		Name: "lb_pool_update", IdleTimeout: 100 * time.Millisecond, MaxTimeout: time.Second, MaxItems: 50,
		Key:      func(w *write) poolKey { return w.key },
		Resource: poolKey.resource,
		QuotaOf:  func(k poolKey) *supervisor.Quota { return k.quota },
		Batch:    b.step,
	})
	return b, err
}

// Do sends req, whose route is route.ChangeBalancer, and waits for its answer.
func (b *Writer) Do(ctx context.Context, req *wire.Request, r route.Route) (*wire.Reply, error) {
	return b.batcher.Do(ctx, b.newWrite(req, r))
}

// Submit is Do without the wait.
func (b *Writer) Submit(ctx context.Context, req *wire.Request, r route.Route) *messages.Future[*wire.Reply] {
	return b.batcher.Submit(ctx, b.newWrite(req, r))
}

// Ensure makes sure that a pool has m, or has it not. add is the POST that would
// add m. A removal only borrows its address, as the member's id is not known yet.
func (b *Writer) Ensure(ctx context.Context, add *wire.Request, r route.Route, m Member, present bool) *messages.Future[*wire.Reply] {
	w := b.newWrite(add, r)
	w.change = &memberChange{member: m, remove: !present, idempotent: true}
	return b.batcher.Submit(ctx, w)
}

// IsLock reports whether an error's code says that a load balancer is locked.
func IsLock(code string) bool {
	return code == "load_balancer_update_conflict" || code == "load_balancer_delete_conflict"
}

// poolKey is the bucket of a write. pool is "" for a write to the load balancer
// itself or to its listeners.
type poolKey struct {
	quota                *supervisor.Quota
	host, balancer, pool string
}

// resource is the whole load balancer, since that is what IBM locks.
func (k poolKey) resource() string { return k.host + k.balancer }

func (k poolKey) membersPath() string { return k.balancer + "/pools/" + k.pool + "/members" }

// write is one write to a load balancer.
type write struct {
	wire.Write // as it is sent alone
	key        poolKey
	lock       *lock
	// At most one of these is set, if the write could merge with others that
	// have the same terms.
	patch  patch
	change *memberChange
	terms  string

	// The handler's.
	roster   *roster // the members as just read, good for the next call only
	rereads  int     // of a roster that had gone stale
	conflict error   // the refusal that it met, if any
}

// bodyHeaders may differ between writes that merge.
var bodyHeaders = []string{"Accept", "Content-Type", "Content-Length", "Content-Encoding"}

func (b *Writer) newWrite(req *wire.Request, r route.Route) *write {
	w := &write{Write: wire.Write{Request: req}, key: poolKey{b.client.Quota(req.Quota), req.Quota, r.Balancer, r.Pool}}
	w.lock = b.locks.of(w.key.resource(), time.Now())
	if r.Pool == "" || req.Conditional() {
		return w
	}
	w.terms = req.Identity(bodyHeaders...)
	if len(r.Below) == 0 && req.Method == http.MethodPatch && req.IsMergePatch() {
		w.patch, _ = wire.DecodeBody[patch](req.Header, req.Body)
	} else {
		w.change = parseMemberChange(req, r.Below)
	}
	return w
}

func (w *write) pollRequest() *wire.Request {
	return w.Sibling(http.MethodGet, w.key.balancer, nil, nil)
}

func (w *write) rosterRequest() *wire.Request {
	return w.Sibling(http.MethodGet, w.key.membersPath(), nil, nil)
}

// Target implements permit.Targeted. It is that of the next call if w goes alone,
// as only the handler sees what w can merge with.
func (w *write) Target() permit.Target {
	switch {
	case w.lock.held(time.Now()):
		return w.pollRequest().Target()
	case w.change != nil && w.roster == nil && w.takesSuccess():
		return w.rosterRequest().Target()
	case w.change != nil && w.change.idempotent && w.change.remove:
		id := w.roster.members[w.change.find(w.roster.members)].ID
		return w.removalRequest(id).Target()
	}
	return w.Request.Target()
}

const (
	// rosterLife is how old a list of members may be for a PUT to build on it.
	rosterLife = 2 * time.Second
	// maxRereads is there because under a slow enough quota every list is older.
	maxRereads = 2
)

var nextStep error = &attempt.Report{Again: true}

// step makes the one call that takes the oldest of writes a step further. It
// answers those that the call settles, and asks again for the rest.
func (b *Writer) step(ctx context.Context, _ poolKey, writes []*write) ([]result, error) {
	head := writes[0]
	known := head.roster
	for _, w := range writes {
		w.roster = nil
	}
	// A PUT undoes what others did since the read, so no pause may come between them.
	if known != nil && b.mergeMembers && time.Since(known.source.Received) > rosterLife && head.rereads < maxRereads {
		known, head.rereads = nil, head.rereads+1
	}

	var results []result // for the first few
	switch now := time.Now(); {
	case head.lock.held(now):
		if wait := head.lock.wait(now); wait > 0 {
			return nil, &attempt.Report{Again: true, After: wait, Unsent: true}
		}
		results = b.pollLock(ctx, head)
	case head.patch != nil:
		results = b.sendPatches(ctx, writes)
	case known != nil:
		results = b.writeMembers(ctx, writes, known)
	case b.needsRoster(writes):
		results = b.readMembers(ctx, writes)
	default:
		results = b.sendAlone(ctx, head, &head.Write)
	}

	if len(results) > 0 {
		// What holds up one write holds up all, and they can still merge later.
		if mark, ok := results[0].Err.(*messages.Failure); ok && (mark.Kind == messages.KindBusy || mark.Kind == messages.KindThrottled) { //nolint:errorlint // one inside a Report is the first write's alone
			return nil, mark
		}
	}
	for len(results) < len(writes) {
		results = append(results, result{Err: nextStep})
	}
	return results, nil
}

// sendAlone sends one write on behalf of w, and notes what it did to the lock.
func (b *Writer) sendAlone(ctx context.Context, w *write, call *wire.Write) []result {
	r, err := b.client.SendWrite(ctx, call)
	switch failure := messages.Classify(err); {
	case err == nil && !payload.IsRedirect(r):
		w.lock.begin(time.Now(), true)
	case failure.Kind == messages.KindBusy:
		w.conflict = failure.Err
		w.lock.begin(time.Now(), false)
	// It may have landed, which members show only once the lock is over. A patch is simply
	// sent again, and a poll before each would double the calls in an outage.
	case failure.Kind == messages.KindTransient && w.patch == nil:
		w.lock.begin(time.Now(), false)
	}
	return []result{{Value: r, Err: err}}
}

// sendMerged sends req in place of writes, and gives them all its result.
func (b *Writer) sendMerged(ctx context.Context, writes []*write, req *wire.Request) []result {
	for _, w := range writes {
		req.StandsFor = append(req.StandsFor, w.Request)
	}
	call := &wire.Write{Request: req}
	merged := b.sendAlone(ctx, writes[0], call)[0]
	if merged.Err == nil && payload.IsRedirect(merged.Value) { // it is not for any of theirs to follow
		merged = result{Err: req.Fail(merged.Value, nil)}
	}
	if refusal := wire.Refused(merged.Err); refusal != nil {
		merged.Err = messages.BadItem(refusal)
	}
	results := make([]result, len(writes))
	for i, w := range writes {
		w.MayHaveLanded = w.MayHaveLanded || call.MayHaveLanded
		results[i] = merged
	}
	return results
}

var errLocked = errors.New("ibmexec: the load balancer is being updated")

// pollLock asks whether the load balancer is ready for w.
func (b *Writer) pollLock(ctx context.Context, w *write) []result {
	r, err := b.client.Send(ctx, w.pollRequest())
	switch {
	case err == nil:
		balancer, _ := payload.Decode[struct { // what does not decode is left to the write
			Status string `json:"provisioning_status"`
		}](r)
		locked := strings.HasSuffix(balancer.Status, "_pending")
		if w.lock.polled(r.Sent, locked); locked {
			return []result{{Err: messages.Busy(cmp.Or(w.conflict, errLocked))}}
		}
		return nil
	case wire.Bare(err) == nil:
		return []result{{Err: err}}
	}
	w.lock.forget() // the write will find out
	if fault := wire.Ambiguous(err); fault != nil {
		return []result{{Err: &attempt.Report{Err: fault.Fault(), Again: true, Fault: true}}}
	}
	return nil
}
