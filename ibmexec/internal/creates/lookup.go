package creates

import (
	"context"
	"encoding/json"
	"net/http"
	"time"

	"github.com/sluice-actors/sluice/ibmexec/internal/payload"
	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/wire"
)

// sighting is an instance found under the name of a create in doubt.
type sighting struct {
	shape
	ID        string `json:"id"`
	CreatedAt string `json:"created_at"`
}

// lookUp asks for the instances with the name of cr, and adopts one that is its work.
func (c *Creator) lookUp(ctx context.Context, cr *creation) (*wire.Reply, error) {
	r, err := c.client.Send(ctx, cr.lookUpRequest())
	looked := time.Since(cr.looking)
	switch doubt := wire.Ambiguous(err); {
	case doubt != nil && looked < lookUpFor:
		cr.failedLookUps++
		return nil, cr.again(doubt)
	case wire.Bare(err) != nil:
		return nil, wire.Unknown(cr.doubt)
	case err != nil:
		return nil, cr.keepDoubt(err)
	}
	cr.failedLookUps = 0
	page, _ := payload.DecodePage(r) // one name needs no second page
	if page.Instances == nil {
		return nil, wire.Unknown(cr.doubt)
	}

	postAgain := &attempt.Report{Again: true, Err: cr.doubt}
	clock := readClock(r.Head.Header, r.Sent, r.Received)
	for _, raw := range page.Instances {
		var found sighting
		if json.Unmarshal(raw, &found) != nil || found.Name != cr.shape.Name {
			continue
		}
		switch c.originOf(found, cr, clock) {
		case originOurs:
			c.client.Wrote(cr.req)
			return r.Restated(http.StatusCreated, raw), nil
		case originLikely:
			created, _ := createdBefore(found.CreatedAt)
			cr.reread = true
			return nil, &attempt.Report{Err: cr.doubt, Again: true, InDoubt: true, After: clock.bestNextReading(created, cr.firstSent)}
		case originUnclear:
			return nil, wire.Unknown(cr.doubt)
		case originOther:
			if cr.noMore {
				return nil, wire.Unknown(cr.doubt)
			}
			cr.looking, cr.nameTaken = time.Time{}, true // one more POST gets the caller the API's own refusal
			return nil, postAgain
		case originContested:
			looked = min(looked, absentFor-1)
		}
	}
	switch {
	case looked >= absentFor && !cr.noMore:
		cr.looking = time.Time{}
		return nil, postAgain
	case looked >= lookUpFor:
		return nil, wire.Unknown(cr.doubt)
	}
	return nil, cr.again(nil)
}

// originOf judges found, and claims it if it is the work of cr.
func (c *Creator) originOf(found sighting, cr *creation, clock clockReading) origin {
	created, dated := createdBefore(found.CreatedAt)
	judged, likeness := clock.originByAge(created, cr.firstSent), cr.shape.compare(found.shape)
	switch {
	case likeness == different, dated && judged == originOther:
		return originOther
	case likeness == incomparable || !dated || found.ID == "":
		judged = originUnclear
	case judged == originLikely && cr.reread:
		judged = originOurs
	}
	return c.names.claim(cr.name(), found.ID, judged)
}
