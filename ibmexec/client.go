package ibmexec

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/supervisor"
)

// Client is a set of batchers for IBM Cloud. It is safe for concurrent use, and
// lives until its System is closed.
type Client struct {
	cfg          Config
	vpc, catalog *url.URL // vpc is nil without a Region or VPCURL
	signer       *signer  // nil without an Authenticator

	creates        *actors.Batcher[*creation, *reply]
	pricing, reads *actors.Batcher[readKey, *reply]
	poolWrites     *actors.Batcher[*poolWrite, *reply]
	gets           *actors.Batcher[*instanceGet, *reply]
	others         *actors.Batcher[*plainCall, *reply]

	epoch writeEpoch
	names nameClaims
	locks balancerLocks
	fleet fleetEstimate

	quotasMu sync.RWMutex
	quotas   map[string]*supervisor.Quota // by request.quota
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
	c := &Client{cfg: cfg, quotas: map[string]*supervisor.Quota{}}
	var err error
	if c.catalog, err = parseBase("CatalogURL", cfg.CatalogURL); err != nil {
		return nil, err
	}
	if cfg.VPCURL != "" {
		if c.vpc, err = parseBase("VPCURL", cfg.VPCURL); err != nil {
			return nil, err
		}
	}
	if cfg.Authenticator != nil {
		c.signer = newSigner(cfg.Authenticator)
	}
	if err := c.startBatchers(sys); err != nil {
		return nil, err
	}
	if cfg.Base == nil {
		base := newBase(cmp.Or(cfg.Quota.MaxInFlight, 100))
		c.cfg.Base = base
		sys.OnClose(base.CloseIdleConnections)
	}
	return c, nil
}

// startBatchers can only fail at the first, or because sys is closing: they all
// take the same settings from the Config.
func (c *Client) startBatchers(sys *actors.System) error {
	const ms = time.Millisecond
	readQuota := func(k readKey) *supervisor.Quota { return c.quota(k.quota) }
	sameKey := func(k readKey) readKey { return k }
	return cmp.Or(
		start(c, sys, &c.creates, actors.Options[createKey, *creation, *reply]{
			Name: "create_instance", IdleTimeout: 50 * ms, MaxTimeout: time.Second, MaxItems: 100,
			Key:     func(cr *creation) createKey { return cr.key },
			QuotaOf: func(k createKey) *supervisor.Quota { return c.quota(k.quota) },
			Each:    c.create, OnOrphan: c.orphanedInstance,
		}),
		start(c, sys, &c.pricing, actors.Options[readKey, readKey, *reply]{
			Name: "global_catalog_pricing_get", IdleTimeout: 200 * ms, MaxTimeout: 2 * time.Second, MaxItems: 200, Eager: true,
			Key: sameKey, QuotaOf: readQuota, Share: c.read, OnOrphan: discard[readKey],
		}),
		start(c, sys, &c.poolWrites, actors.Options[poolKey, *poolWrite, *reply]{
			Name: "lb_pool_update", IdleTimeout: 100 * ms, MaxTimeout: time.Second, MaxItems: 50,
			Key:      func(w *poolWrite) poolKey { return w.key },
			Resource: poolKey.resource,
			QuotaOf:  func(k poolKey) *supervisor.Quota { return c.quota(k.quota) },
			Batch:    c.writeToPool,
		}),
		start(c, sys, &c.gets, actors.Options[struct{}, *instanceGet, *reply]{
			Name: "get_instance", IdleTimeout: 20 * ms, MaxTimeout: 250 * ms, MaxItems: 5000,
			QuotaOf: func(struct{}) *supervisor.Quota { return c.quota(hostOf(c.vpc)) },
			Batch:   c.getInstances,
		}),
		// These two gain nothing from waiting.
		start(c, sys, &c.reads, actors.Options[readKey, readKey, *reply]{
			Name: "shared_read", IdleTimeout: ms, MaxTimeout: 200 * ms, Eager: true,
			Key: sameKey, QuotaOf: readQuota, Share: c.read, OnOrphan: discard[readKey],
		}),
		start(c, sys, &c.others, actors.Options[string, *plainCall, *reply]{
			Name: "paced_call", MaxItems: 1,
			Key:     func(p *plainCall) string { return p.quota },
			QuotaOf: c.quota, Each: c.callPlainly, OnOrphan: discard[*plainCall],
		}),
	)
}

func start[K comparable, In any](c *Client, sys *actors.System, into **actors.Batcher[In, *reply], opts actors.Options[K, In, *reply]) (err error) {
	opts.Strategy, opts.AttemptTimeout = c.cfg.Strategy, c.cfg.AttemptTimeout
	for name, n := opts.Name, 2; ; n++ {
		if *into, err = actors.NewBatcher(sys, opts); !errors.Is(err, actors.ErrNameTaken) {
			return err
		}
		opts.Name = fmt.Sprintf("%s_%d", name, n)
	}
}

func discard[In any](_ In, r *reply) { r.discard() }

// quota returns the quota of a host, which it makes on first use.
func (c *Client) quota(host string) *supervisor.Quota {
	c.quotasMu.RLock()
	q := c.quotas[host]
	c.quotasMu.RUnlock()
	if q != nil {
		return q
	}
	c.quotasMu.Lock()
	defer c.quotasMu.Unlock()
	if c.quotas[host] == nil {
		cfg := c.cfg.Quota
		cfg.Name = strings.TrimPrefix(cfg.Name+"/"+host, "/")
		c.quotas[host], _ = supervisor.NewQuota(cfg) // New has checked the pattern
	}
	return c.quotas[host]
}

// Quotas returns the state of the quota of each host called so far, by name.
func (c *Client) Quotas() []supervisor.Snapshot {
	c.quotasMu.RLock()
	defer c.quotasMu.RUnlock()
	all := make([]supervisor.Snapshot, 0, len(c.quotas))
	for _, q := range c.quotas {
		all = append(all, q.Snapshot())
	}
	slices.SortFunc(all, func(a, b supervisor.Snapshot) int { return strings.Compare(a.Name, b.Name) })
	return all
}

func newBase(inFlight int) *http.Transport {
	return &http.Transport{
		Proxy:                 http.ProxyFromEnvironment,
		DialContext:           (&net.Dialer{Timeout: 10 * time.Second, KeepAlive: 30 * time.Second}).DialContext,
		ForceAttemptHTTP2:     true,
		TLSClientConfig:       &tls.Config{MinVersion: tls.VersionTLS12},
		TLSHandshakeTimeout:   10 * time.Second,
		ExpectContinueTimeout: time.Second,
		IdleConnTimeout:       90 * time.Second,
		MaxIdleConnsPerHost:   inFlight,
	}
}
