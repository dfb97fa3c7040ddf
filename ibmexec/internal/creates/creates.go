// Package creates makes instances, and finds out what became of a create whose
// answer was lost.
//
// IBM has no idempotency key, but an instance's name is unique in its region.
// So a create that ends ambiguously is looked up by name, and is sent again only
// after it has stayed absent for a while. If it was merely slow to appear, that
// second POST is refused for its name, and cannot make a second machine.
package creates

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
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
	maxSends = 5
	// absentFor is how long an instance must be missing before another POST.
	absentFor = 20 * time.Second
	// lookUpFor is how long the look-ups go on when no POST is to follow.
	lookUpFor = 2 * time.Minute
)

// Creator is the batcher of creates.
type Creator struct {
	client  *wire.Client
	batcher *actors.Batcher[*creation, *wire.Reply]
	names   nameClaims
}

type key struct {
	quota               *supervisor.Quota
	zone, resourceGroup string
}

// New adds the batcher. onOrphan is given the answer to each create that
// succeeded after its caller left.
func New(client *wire.Client, onOrphan func(*wire.Reply)) (*Creator, error) {
	c := &Creator{client: client}
	var err error
	c.batcher, err = wire.Start(client, actors.Options[key, *creation, *wire.Reply]{
		Name: "create_instance", IdleTimeout: 50 * time.Millisecond, MaxTimeout: time.Second, MaxItems: 100,
		Key: func(cr *creation) key {
			zone := cr.shape.Zone
			return key{client.Quota(cr.req.Quota), cmp.Or(zone.Name, zone.hrefEnd()), cr.shape.ResourceGroup.ID}
		},
		QuotaOf:  func(k key) *supervisor.Quota { return k.quota },
		Each:     c.step,
		OnOrphan: func(_ *creation, r *wire.Reply) { onOrphan(r) },
	})
	return c, err
}

// Do sends req, a POST of an instance, and waits for its answer.
func (c *Creator) Do(ctx context.Context, req *wire.Request) (*wire.Reply, error) {
	return c.batcher.Do(ctx, newCreation(ctx, req))
}

// Submit is Do without the wait.
func (c *Creator) Submit(ctx context.Context, req *wire.Request) *messages.Future[*wire.Reply] {
	return c.batcher.Submit(ctx, newCreation(ctx, req))
}

// creation is one create, and how far it has come. Only the handler changes the
// state, and a request is in one call at a time.
type creation struct {
	req    *wire.Request
	caller context.Context
	shape  shape

	sends         int       // the POSTs that ended ambiguously
	firstSent     time.Time // of those
	doubt         error     // the latest of those failures
	looking       time.Time // when the look-ups began; zero if a POST is next
	noMore        bool      // no further POST may be sent
	nameTaken     bool      // by an instance that is not this call's
	failedLookUps int       // in a row
	reread        bool      // the server's clock has been read a second time
}

func newCreation(caller context.Context, req *wire.Request) *creation {
	return &creation{req: req, caller: caller, shape: shapeOf(req.Header, req.Body)}
}

func shapeOf(header http.Header, body []byte) shape {
	s, _ := wire.DecodeBody[shape](header, body) // the API will say what is wrong with it
	// Go takes "Name" for "name", and the API may not. An instance without the
	// name that we look for would seem absent, and be created again.
	fields, _ := wire.DecodeBody[map[string]json.RawMessage](header, body)
	s.Name, _ = payload.Strictly[string](fields["name"])
	return s
}

func (cr *creation) name() instanceName { return instanceName{cr.req.Quota, cr.shape.Name} }

func (cr *creation) lookUpRequest() *wire.Request {
	return cr.req.Sibling(http.MethodGet, cr.req.URL.EscapedPath(), url.Values{"name": {cr.shape.Name}}, nil)
}

// Target implements permit.Targeted.
func (cr *creation) Target() permit.Target {
	if cr.looking.IsZero() {
		target := cr.req.Target()
		target.Once = target.Once && cr.shape.Name == "" // one with a name can be looked up
		return target
	}
	target := cr.lookUpRequest().Target()
	target.FollowUp = true
	return target
}

// step makes the next call of cr.
func (c *Creator) step(ctx context.Context, cr *creation) (*wire.Reply, error) {
	if cr.doubt != nil && cr.caller.Err() != nil { // find what exists, but make nothing for a caller that left
		cr.looking, cr.noMore = cmp.Or(cr.looking, time.Now().Add(-absentFor)), true
	}
	if cr.looking.IsZero() {
		return c.post(ctx, cr)
	}
	return c.lookUp(ctx, cr)
}

func (c *Creator) post(ctx context.Context, cr *creation) (*wire.Reply, error) {
	var created string
	c.names.begin(cr.name())
	defer func() { c.names.end(cr.name(), created, cr.doubt != nil) }()

	sent, unsettled := time.Now(), cr.doubt != nil && !cr.nameTaken
	r, err := c.client.Send(ctx, cr.req)
	if err == nil && unsettled && payload.IsRedirect(r) {
		err = cr.req.Fail(r, nil) // whoever followed it would not know of the earlier POST
	}
	switch doubt := wire.Ambiguous(err); {
	case err == nil:
		instance, _ := payload.Decode[reference](r)
		created = instance.ID
		return r, nil
	case doubt != nil && cr.shape.Name == "":
		return nil, wire.Unrepeatable(doubt)
	case doubt != nil:
		cr.sends++
		cr.firstSent, cr.doubt, cr.looking, cr.nameTaken = cmp.Or(cr.firstSent, sent), doubt, time.Now(), false
		succeeded := doubt.Status() > 0 && doubt.Status() < http.StatusMultipleChoices
		cr.noMore = succeeded || cr.sends == maxSends
		return nil, cr.again(doubt)
	case !unsettled:
		return nil, err
	case wire.Refused(err) != nil:
		// What stands in the way may be the instance that an earlier POST made.
		cr.doubt, cr.looking, cr.noMore = fmt.Errorf("%w; then %w", cr.doubt, err), time.Now(), true
		return nil, cr.again(nil)
	}
	return nil, cr.keepDoubt(err)
}

// again asks for the next look-up, after a call that met the given fault or
// none. They come after 0.5, 2, 6.5 and 20 s, and then every 15 s. One that failed
// is repeated sooner, and they thin out once nobody waits for them.
func (cr *creation) again(fault *wire.Failure) error {
	report := &attempt.Report{Err: cr.doubt, Again: true, InDoubt: true}
	report.After = min(500*time.Millisecond+2*time.Since(cr.looking), 15*time.Second)
	if cr.caller.Err() != nil {
		report.After = max(report.After, time.Since(cr.looking))
	}
	if cr.failedLookUps > 0 {
		report.After = min(report.After, time.Duration(cr.failedLookUps)*time.Second)
	}
	if fault != nil {
		mark := fault.Fault()
		mark.Err = cr.doubt
		report.Err, report.Fault = mark, true
	}
	return report
}

// keepDoubt makes sure that err, if it is the end of a create in doubt, does not
// read as a plain failure.
func (cr *creation) keepDoubt(err error) error {
	if report, ok := err.(*attempt.Report); ok && !report.Again { //nolint:errorlint // a Report is never wrapped
		return &attempt.Report{Err: wire.Unknown(fmt.Errorf("%w; then %w", cr.doubt, report.Err)), Unsent: report.Unsent, Final: true}
	}
	return err
}
