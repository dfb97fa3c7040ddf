package ibmexec

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/IBM/go-sdk-core/v5/core"

	"github.com/sluice-actors/sluice/ibmexec/internal/connection"
	"github.com/sluice-actors/sluice/ibmexec/internal/identity"
	"github.com/sluice-actors/sluice/internal/wire"
)

// Attach puts a service of any IBM SDK behind the Client: its calls, as
// [Client.Transport] does, and its tokens.
//
//	err := client.Attach(vpc.Service)
//
// The service keeps its identity, URL, TLS settings, proxy and redirect policy, and
// Config.Authenticator plays no part. The SDK's own retries are turned off. A
// refusal or fault of IAM is waited out, for as long as the call's context allows.
//
// Services share one token if their authenticators are of IAM, with equal settings:
// an API key, a trusted profile, or a container's or an instance's identity. They
// share reads too, if they have the SDK's own transport or equal ones.
//
// Attach is cheap and the Client keeps nothing of the service, so one can be built
// and attached for each call. Attaching twice changes nothing. Attach it last, and
// before its first call: Attach reads its authenticator and HTTP client, and
// replaces both with wrappers. The originals are not changed.
func (c *Client) Attach(service *core.BaseService) error {
	if service == nil || service.Options == nil {
		return errors.New("ibmexec: Attach needs a service from an SDK's constructor, and got nil or one without Options")
	}
	if core.IsNil(service.Options.Authenticator) {
		return errors.New("ibmexec: the service has no Authenticator")
	}
	if err := service.Options.Authenticator.Validate(); err != nil {
		return fmt.Errorf("ibmexec: the service's Authenticator: %w", err)
	}
	if c.isAttached(service) {
		return nil
	}

	service.DisableRetries()
	client, options := http.Client{}, *service.Options
	if service.Client != nil {
		client = *service.Client
	}
	a := &attachment{client: c, way: c.wayOf(service.Client)}
	options.Authenticator, a.shared = c.wrapAuthenticator(options.Authenticator)
	client.Transport = a
	service.Client, service.Options = &client, &options
	return nil
}

func (c *Client) isAttached(service *core.BaseService) bool {
	if service.Client == nil {
		return false
	}
	a, ok := service.Client.Transport.(*attachment)
	if !ok || a.client != c {
		return false
	}
	if wrapped, ok := service.Options.Authenticator.(*authenticator); ok {
		return wrapped.life == c.life && (wrapped.source == a.shared || a.shared == nil && !wrapped.isShared())
	}
	return a.shared == nil && needsNoToken(service.Options.Authenticator)
}

// wayOf looks through Sluice's own transports, so that no call is paced twice.
func (c *Client) wayOf(client *http.Client) connection.Way {
	if client == nil {
		return connection.Way{Base: c.cfg.Base}
	}
	switch t := client.Transport.(type) {
	case *attachment:
		if t.client == c {
			return t.way
		} else if t.way.Name == "" {
			return connection.Way{Base: c.cfg.Base}
		}
		return c.ways.Of(t.way.Base)
	case transport:
		if t.client == c {
			return connection.Way{Base: c.cfg.Base}
		}
		return c.ways.Of(t.client.cfg.Base)
	}
	return c.ways.Of(client.Transport)
}

// attachment is the transport of one attached service.
type attachment struct {
	client *Client
	way    connection.Way
	shared *identity.Shared // nil if its credentials cannot be shared
}

func (a *attachment) RoundTrip(in *http.Request) (*http.Response, error) {
	return a.client.roundTrip(in, a.way.Base, a.identify)
}

func (a *attachment) CloseIdleConnections() {
	if a.way.Name == "" {
		a.client.wire.CloseIdleConnections()
	} else {
		(&http.Client{Transport: a.way.Base}).CloseIdleConnections()
	}
}

// identify has req signed afresh when its turn comes, but only if it bears the
// service's token now. So a token goes nowhere that it would not have gone, such
// as where a redirect leads.
func (a *attachment) identify(req *wire.Request) {
	req.Base, req.Principal = paced{a.client, a.way.Base}, a.way.Name
	if a.shared != nil && a.shared.Signed(req.Header) {
		req.Header.Del("Authorization")
		req.Signer, req.Principal = identity.Signer{Source: a.shared, Describe: describeIAM}, a.way.Name+" as "+a.shared.Name()
	}
}

// paced marks the calls that have had their turn, as a service's own transport may
// be a wrapper around one of the Client's.
type paced struct {
	client *Client
	base   http.RoundTripper
}

type pacedKey struct{ client *Client }

func (p paced) RoundTrip(req *http.Request) (*http.Response, error) {
	return p.base.RoundTrip(req.WithContext(context.WithValue(req.Context(), pacedKey{p.client}, true)))
}
