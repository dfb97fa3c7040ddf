// Package deletes reads the refusal of a DELETE that had to be repeated. IBM
// deletes in the background, so the repeat can meet a resource that the first try
// has already doomed, and be refused for that. The codes and statuses of such
// refusals are not documented, so it is the resource that is asked.
package deletes

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/sluice-actors/sluice/actors/flow"
	"github.com/sluice-actors/sluice/ibmexec/internal/payload"
	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/wire"
	"github.com/sluice-actors/sluice/messages"
)

// Submit sends req, a DELETE, and checks its refusal if need be.
func Submit(ctx context.Context, client *wire.Client, req *wire.Request) *messages.Future[*wire.Reply] {
	return flow.Recover(ctx, client.Submit(ctx, req), func(ctx context.Context, err error) *messages.Future[*wire.Reply] {
		if NeedsCheck(req, err) {
			return Check(ctx, client, req, err)
		}
		return messages.Resolved[*wire.Reply](nil, err)
	})
}

// NeedsCheck reports whether err may be the API's objection to what an earlier try
// of req has done.
func NeedsCheck(req *wire.Request, err error) bool {
	if req.Method != http.MethodDelete || err == nil || !req.WasInDoubt() {
		return false
	}
	f, ok := attempt.Own[*wire.Failure](err)
	return ok && f.Request == req && wire.Refused(f) != nil && f.Reply != nil &&
		!slices.Contains([]int{http.StatusUnauthorized, http.StatusNotFound, http.StatusTooManyRequests}, f.Status())
}

// Check reads the resource. If that is gone or going, req has succeeded. If it is
// staying, the refusal stands.
func Check(ctx context.Context, client *wire.Client, req *wire.Request, refusal error) *messages.Future[*wire.Reply] {
	promise := new(messages.Promise[*wire.Reply])
	promise.Bind(ctx)
	promise.MarkWrite()
	client.Submit(ctx, req.Sibling(http.MethodGet, req.URL.EscapedPath(), nil, nil)).Notify(func(r *wire.Reply, err error) {
		promise.Resolve(judge(r, err, refusal))
	})
	return promise.Future()
}

func judge(r *wire.Reply, err, refusal error) (*wire.Reply, error) {
	switch f := wire.Refused(err); {
	case f != nil && (f.Status() == http.StatusNotFound || f.Status() == http.StatusGone):
		return f.Reply.Restated(http.StatusNoContent, nil), nil
	case err == nil && isGoing(r):
		return r.Restated(http.StatusNoContent, nil), nil
	case err == nil, errors.Is(refusal, messages.ErrOutcomeUnknown):
		return nil, refusal
	}
	return nil, wire.Unknown(fmt.Errorf("%w; then %w", refusal, err))
}

func isGoing(r *wire.Reply) bool {
	resource, _ := payload.Decode[struct { // what does not decode is not going
		Status       string `json:"status"`
		Lifecycle    string `json:"lifecycle_state"`
		Provisioning string `json:"provisioning_status"`
	}](r)
	return resource.Lifecycle == "deleting" || resource.Provisioning == "delete_pending" ||
		resource.Status == "deleting" || resource.Status == "pending_deletion"
}
