package ibmexec

import (
	"context"
	"fmt"
	"net/url"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/ibmexec/internal/balancers"
	"github.com/sluice-actors/sluice/ibmexec/internal/connection"
	"github.com/sluice-actors/sluice/ibmexec/internal/creates"
	"github.com/sluice-actors/sluice/ibmexec/internal/identity"
	"github.com/sluice-actors/sluice/ibmexec/internal/instances"
	"github.com/sluice-actors/sluice/ibmexec/internal/route"
	"github.com/sluice-actors/sluice/internal/wire"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

// Client is a set of batchers for IBM Cloud. It is safe for concurrent use, and
// lives until its System is closed.
type Client struct {
	cfg          Config          // with a Base
	vpc, catalog *url.URL        // vpc is nil without a Region or VPCURL
	life         context.Context // ends when the System has closed

	wire       *wire.Client
	signer     wire.Signer // nil without an Authenticator
	identities *identity.Registry
	ways       *connection.Ways
	fresh      freshReads

	creates   *creates.Creator
	gets      *instances.Batcher
	balancers *balancers.Writer
	pricing   *wire.Reads
}

// New adds the batchers of a Client to sys. A second Client in one System gets
// batchers whose names end in "_2".
func New(sys *actors.System, cfg Config) (*Client, error) {
	c, err := newClient(sys, cfg)
	if err != nil {
		return nil, fmt.Errorf("ibmexec: %w", err)
	}
	return c, nil
}

func newClient(sys *actors.System, cfg Config) (*Client, error) {
	if err := cfg.complete(); err != nil {
		return nil, err
	}
	c := &Client{cfg: cfg}
	var err error
	if c.catalog, err = parseBase("CatalogURL", cfg.CatalogURL); err != nil {
		return nil, err
	}
	if cfg.VPCURL != "" {
		if c.vpc, err = parseBase("VPCURL", cfg.VPCURL); err != nil {
			return nil, err
		}
	}
	if cfg.Base == nil {
		base := wire.NewBase(cfg.Quota.MaxInFlight)
		connection.UseServiceDialers(base)
		c.cfg.Base = base
	}
	if err := c.startBatchers(sys); err != nil {
		return nil, err
	}

	life, end := context.WithCancelCause(context.Background())
	sys.OnClose(func() {
		if end(messages.ErrClosed); cfg.Base == nil {
			c.wire.CloseIdleConnections()
		}
	})
	c.life, c.identities, c.ways = life, identity.NewRegistry(life, c.cfg.Base), connection.New(c.cfg.Base)
	if cfg.Authenticator != nil {
		c.signer = identity.Signer{Source: identity.NewPrivate(cfg.Authenticator), Describe: describeIAM}
	}
	if c.fresh.slowFor = cfg.FreshFor; cfg.InstancesFreshFor > 0 {
		c.fresh.instances = instances.NewMemory(c.wire, cfg.InstancesFreshFor)
	}
	return c, nil
}

// startBatchers can only fail at the first, or because sys is closing: they all
// take the same settings from the Config.
func (c *Client) startBatchers(sys *actors.System) (err error) {
	rules := ibmRules()
	if c.cfg.FreshFor > 0 || c.cfg.InstancesFreshFor > 0 {
		rules.OnWrite = func(req *wire.Request) func(bool) { return c.fresh.beginWrite(c.routeOf(req)) }
	}
	if c.wire, err = wire.New(sys, wire.Config{
		Base: c.cfg.Base, Quota: c.cfg.Quota, Strategy: c.cfg.Strategy, AttemptTimeout: c.cfg.AttemptTimeout,
		ReadsName: "shared_read", CallsName: "paced_call", Rules: rules,
	}); err != nil {
		return err
	}
	if c.creates, err = creates.New(c.wire, c.orphanedInstance); err != nil {
		return err
	}
	if c.gets, err = instances.NewBatcher(c.wire); err != nil {
		return err
	}
	if c.balancers, err = balancers.New(c.wire, c.cfg.MergeMembers); err != nil {
		return err
	}
	c.pricing, err = c.wire.NewReads(wire.Window{
		Name: "global_catalog_pricing_get", IdleTimeout: 200 * time.Millisecond, MaxTimeout: 2 * time.Second, MaxItems: 200,
	})
	return err
}

// Quotas returns the state of the quota of each host called lately, by name.
func (c *Client) Quotas() []supervisor.Snapshot { return c.wire.Quotas() }

func (c *Client) routeOf(req *wire.Request) route.Route {
	vpcPath := "/v1"
	if c.vpc != nil {
		vpcPath = c.vpc.EscapedPath()
	}
	return route.Of(req.Method, req.URL, vpcPath)
}

// sign has the Authenticator sign req, if that goes to one of its hosts.
func (c *Client) sign(req *wire.Request) {
	configured := func(base *url.URL) bool {
		return base != nil && base.Scheme == req.URL.Scheme && wire.HostOf(base) == wire.HostOf(req.URL)
	}
	// An authenticator can use the transport too, even on an API's host.
	if c.signer != nil && (configured(c.vpc) || configured(c.catalog)) && c.routeOf(req).Kind != route.Token {
		req.Header.Del("Authorization")
		req.Signer, req.Principal = c.signer, "the Authenticator"
	}
}
