package ibmexec

import (
	"context"
	"net/http"

	"github.com/sluice-actors/sluice/ibmexec/internal/deletes"
	"github.com/sluice-actors/sluice/ibmexec/internal/route"
	"github.com/sluice-actors/sluice/internal/wire"
)

// Transport returns a RoundTripper that sends requests through the Client's
// batchers. It knows VPC and catalog routes by their paths, and treats any other
// as package httpexec does. Priority and tenant come from the request's context.
// For a service of an IBM SDK, [Client.Attach] is better: it covers tokens too.
//
// Each caller gets its own response, with the API's status, headers and bytes.
// When retries run out or a write's outcome is unknown, that is the last real
// response to the request; only if there is none is an error returned.
//
// A body above 8 MiB, in either direction, passes through paced, but neither
// shared nor repeated.
//
// Leave the SDK's own retries off: they repeat a POST blindly. An
// http.Client.Timeout counts the time that a request waits for its turn.
func (c *Client) Transport() http.RoundTripper { return transport{c} }

type transport struct{ client *Client }

func (t transport) RoundTrip(in *http.Request) (*http.Response, error) {
	return t.client.roundTrip(in, t.client.cfg.Base, t.client.sign)
}

func (t transport) CloseIdleConnections() { t.client.wire.CloseIdleConnections() }

// roundTrip takes in through the batchers, once identify has said whose it is. If
// it has been through them already, it goes straight to base.
func (c *Client) roundTrip(in *http.Request, base http.RoundTripper, identify func(*wire.Request)) (*http.Response, error) {
	if in.Context().Value(pacedKey{c}) != nil {
		return base.RoundTrip(in)
	}
	req, err := c.wire.Capture(in)
	if err != nil {
		return nil, err
	}
	identify(req)
	r := c.routeOf(req)
	if r.Kind == route.Token { // IAM has a limit of its own, and a token changes nothing
		req.Quota, req.Safe, req.Idempotent = req.Quota+route.TokenPath, true, true
	}
	return c.wire.Respond(in, req, func(ctx context.Context, req *wire.Request) (*wire.Reply, error) {
		reply, err := c.dispatch(ctx, req, r)
		if deletes.NeedsCheck(req, err) {
			return deletes.Check(ctx, c.wire, req, err).Await(ctx)
		}
		return reply, err
	})
}

// dispatch takes req to the batcher for its route.
func (c *Client) dispatch(ctx context.Context, req *wire.Request, r route.Route) (*wire.Reply, error) {
	switch memory := c.fresh.instances; {
	case !req.Buffered():
	case r.Kind == route.CreateInstance:
		return c.creates.Do(ctx, req)
	case r.Kind == route.ChangeBalancer:
		return c.balancers.Do(ctx, req, r)
	case !req.Shareable():
	case r.Kind == route.Pricing:
		c.fresh.allowSlow(req, "price")
		return c.pricing.Do(ctx, req)
	case r.Kind == route.SlowRead:
		c.fresh.allowSlow(req, "slow")
	case r.Kind == route.ListInstances && memory != nil:
		return memory.List(ctx, req, c.wire.Do)
	case r.Kind == route.GetInstance && memory != nil:
		if list := memory.PrepareGet(req, r); list != nil {
			list(ctx)
		}
	}
	return c.wire.Do(ctx, req)
}
