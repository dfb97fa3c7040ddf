package ibmexec

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"path"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
)

// IBM has no idempotency key, but an instance's name is unique in its region.
// So a create that ends ambiguously is looked up by name, and is sent again only
// after it has stayed absent for a while. If it was merely slow to appear, that
// second POST is refused for its name, and cannot make a second machine.
const (
	maxCreateSends = 5
	// absentFor is how long an instance must be missing before another POST.
	absentFor = 20 * time.Second
	// lookUpFor is how long the look-ups go on when no POST is to follow.
	lookUpFor = 2 * time.Minute
)

type createKey struct{ quota, zone, resourceGroup string }

// creation is one create, and how far it has come. Only the handler touches the
// state, and a request is in one call at a time.
type creation struct {
	req       *request
	caller    context.Context
	key       createKey
	prototype prototype

	sends     int       // the POSTs that ended ambiguously
	firstSent time.Time // of those
	doubt     error     // the latest of those failures
	looking   time.Time // when the look-ups began; zero if a POST is next
	noMore    bool      // no further POST may be sent
	nameTaken bool      // by an instance that is not this call's
}

// prototype is what is read of the body of a create, and of an instance to
// compare with it.
type prototype struct {
	Name          string    `json:"name"`
	Zone          reference `json:"zone"`
	ResourceGroup reference `json:"resource_group"`
	Profile       reference `json:"profile"`
	Image         reference `json:"image"`
	VPC           reference `json:"vpc"`
}

type reference struct {
	ID   string `json:"id"`
	Name string `json:"name"`
	Href string `json:"href"`
}

func (r reference) name() string {
	if r.Name == "" && r.Href != "" {
		return path.Base(r.Href)
	}
	return r.Name
}

// couldBecome reports whether nothing that p asks for differs in instance.
func (p prototype) couldBecome(instance prototype) bool {
	agree := func(a, b string) bool { return a == "" || b == "" || a == b }
	return agree(p.Zone.name(), instance.Zone.name()) && agree(p.Profile.name(), instance.Profile.name()) &&
		agree(p.ResourceGroup.ID, instance.ResourceGroup.ID) && agree(p.Image.ID, instance.Image.ID) && agree(p.VPC.ID, instance.VPC.ID)
}

func newCreation(caller context.Context, req *request) *creation {
	p, _ := decodeBody[prototype](req.header, req.body) // the API will say what is wrong with it
	// Go takes "Name" for "name", and the API may not. An instance without the
	// name that we look for would seem absent, and be created again.
	fields, _ := decodeBody[map[string]json.RawMessage](req.header, req.body)
	p.Name, _ = decodeStrictly[string](fields["name"])
	return &creation{req: req, caller: caller, key: createKey{req.quota, p.Zone.name(), p.ResourceGroup.ID}, prototype: p}
}

func (cr *creation) name() instanceName { return instanceName{cr.req.quota, cr.prototype.Name} }

func (c *Client) create(ctx context.Context, cr *creation) (*reply, error) {
	defer c.epoch.writeEnds()
	if cr.doubt != nil && cr.looking.IsZero() && cr.caller.Err() != nil {
		cr.looking, cr.noMore = time.Now(), true // find what exists, but make nothing for a caller that left
	}
	if cr.looking.IsZero() {
		return c.post(ctx, cr)
	}
	return c.lookUp(ctx, cr)
}

func (c *Client) post(ctx context.Context, cr *creation) (*reply, error) {
	var created string
	c.names.begin(cr.name())
	defer func() { c.names.end(cr.name(), created, cr.doubt != nil) }()

	sent := time.Now()
	r, err := c.send(ctx, cr.req)
	switch doubt := ambiguous(err); {
	case err == nil:
		instance, _ := decode[reference](r)
		created = instance.ID
		return r, nil
	case doubt != nil && cr.prototype.Name == "":
		return nil, unrepeatable(doubt)
	case doubt != nil:
		cr.sends++
		cr.firstSent, cr.doubt, cr.looking, cr.nameTaken = cmp.Or(cr.firstSent, sent), doubt, time.Now(), false
		succeeded := doubt.StatusCode > 0 && doubt.StatusCode < http.StatusMultipleChoices
		cr.noMore = succeeded || cr.sends == maxCreateSends
		return nil, cr.again(doubt)
	case cr.doubt == nil || cr.nameTaken:
		return nil, err
	case refused(err) != nil:
		// What stands in the way may be the instance that an earlier POST made.
		cr.doubt, cr.looking, cr.noMore = fmt.Errorf("%w; then %w", cr.doubt, err), time.Now(), true
		return nil, cr.again(nil)
	}
	return nil, cr.keepDoubt(err)
}

func (c *Client) lookUp(ctx context.Context, cr *creation) (*reply, error) {
	query := url.Values{"name": {cr.prototype.Name}}
	r, err := c.send(ctx, cr.req.sibling(http.MethodGet, cr.req.url.EscapedPath(), query, nil))
	looked := time.Since(cr.looking)
	if doubt := ambiguous(err); doubt != nil && looked < lookUpFor {
		return nil, cr.again(doubt)
	} else if err != nil && bare(err) == nil {
		return nil, cr.keepDoubt(err)
	} else if err != nil {
		return nil, unknown(cr.doubt)
	}
	page, err := decode[instancePage](r)
	if err != nil || page.Instances == nil {
		return nil, unknown(cr.doubt)
	}

	for _, raw := range page.Instances {
		var found sighting
		if json.Unmarshal(raw, &found) != nil || found.Name != cr.prototype.Name {
			continue
		}
		switch c.originOf(found, cr, r) {
		case originOurs:
			return r.restated(http.StatusCreated, raw), nil
		case originUnclear:
			return nil, unknown(cr.doubt)
		case originOther:
			if !cr.noMore { // one more POST gets the caller the API's own refusal
				cr.looking, cr.nameTaken = time.Time{}, true
				return nil, &attempt.Report{Again: true, Err: cr.doubt}
			}
			return nil, unknown(cr.doubt)
		case originContested:
			looked = min(looked, absentFor-1)
		}
	}
	switch {
	case looked >= lookUpFor:
		return nil, unknown(cr.doubt)
	case looked >= absentFor && !cr.noMore:
		cr.looking = time.Time{}
		return nil, &attempt.Report{Again: true, Err: cr.doubt}
	}
	return nil, cr.again(nil)
}

// again asks for the next look-up, after a call that met the given fault or
// none. They come after 0.5, 2, 6.5 and 20 s, and then every 15 s.
func (cr *creation) again(fault *Error) error {
	report := &attempt.Report{Err: cr.doubt, Again: true, InDoubt: true}
	report.After = min(500*time.Millisecond+2*time.Since(cr.looking), 15*time.Second)
	if fault != nil {
		mark := fault.fault()
		mark.Err = cr.doubt
		report.Err, report.Fault = mark, true
	}
	return report
}

// keepDoubt makes sure that err, if it is the end of a create in doubt, does not
// read as a plain failure.
func (cr *creation) keepDoubt(err error) error {
	if report, ok := err.(*attempt.Report); ok && !report.Again { //nolint:errorlint // a Report is never wrapped
		return &attempt.Report{Err: unknown(fmt.Errorf("%w; then %w", cr.doubt, report.Err)), Unsent: report.Unsent}
	}
	return err
}

func (c *Client) orphanedInstance(_ *creation, r *reply) {
	if instance, err := decodeInstance(r); err == nil && c.cfg.OnOrphan != nil {
		c.cfg.OnOrphan(instance)
	}
}
