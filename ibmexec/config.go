package ibmexec

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"
	"github.com/IBM/platform-services-go-sdk/globalcatalogv1"

	"github.com/sluice-actors/sluice/supervisor"
)

// Config describes a [Client]. Attach and the transport need none of it. The
// typed VPC methods need an Authenticator, and a Region or a VPCURL.
type Config struct {
	// Authenticator signs each call to the hosts of VPCURL and CatalogURL just
	// before it is sent, so that no wait outlasts a token. It replaces any
	// Authorization header there: use one Client for each identity. Other hosts
	// never see its tokens, and an attached service keeps its own.
	Authenticator core.Authenticator
	// Region, such as "us-south", gives the default VPCURL.
	Region string
	// VPCURL and CatalogURL are the base URLs of the APIs, with their version
	// segment. They default to IBM's public endpoints.
	VPCURL, CatalogURL string
	// Version is the VPC API date that typed methods ask for. The default is
	// "2026-08-18".
	Version string
	// Base sends the calls. The default keeps a connection alive for each call
	// that may be in flight, and drops them when the System closes. An attached
	// service or its authenticator uses Base only if it has the SDK's own transport.
	Base http.RoundTripper

	// Quota is the pattern for each host's quota, whose name is the host, after
	// Quota.Name and a slash if that is set. Set Quota.Store to share the quotas
	// with other processes, and Quota.Name to tell accounts apart in one store.
	Quota supervisor.QuotaConfig
	// Strategy and AttemptTimeout are as in actors.Options.
	Strategy       supervisor.Strategy
	AttemptTimeout time.Duration

	// FreshFor is how old the answer to a read of something that changes slowly may
	// be: profiles, subnets, VPCs, images, regions, zones, resource groups, quota
	// definitions and prices. 0, the default, sends each read to the API.
	//
	// No error is kept, no answer crosses identities or API versions, and a request
	// with a condition or "Cache-Control: no-cache" goes to the API. A write through
	// the Client is seen by the next read, but for the addresses that an instance or
	// a load balancer takes from a subnet. The answers take 32 MiB at most.
	FreshFor time.Duration
	// InstancesFreshFor is the same for gets and lists of instances. Gets are then
	// answered from a paged list when that looks cheaper, even if they come in turn.
	// Such an answer has no ETag. What IBM does by itself, such as starting an
	// instance, is seen up to this much later. WaitForInstance is not affected.
	InstancesFreshFor time.Duration

	// MergeMembers turns queued additions and removals of a pool's members into
	// one read and one PUT, which carries over the other members. That saves a
	// lock cycle for each change. It is off by default because the PUT has no
	// compare-and-swap: it undoes a change that somebody else makes between the
	// read and the PUT, and IBM does not say whether members keep their ids.
	MergeMembers bool
	// PollInterval is how often WaitForInstance looks (default 2 s).
	PollInterval time.Duration
	// OnOrphan is given each instance that was created after its caller left.
	OnOrphan func(*Instance)
}

var validRegion = regexp.MustCompile(`^[a-z0-9]+(-[a-z0-9]+)*$`)

// complete fills in the defaults and rejects nonsense.
func (c *Config) complete() error {
	if c.Region != "" {
		if !validRegion.MatchString(c.Region) {
			return fmt.Errorf("the Region %q is not a region's name, such as us-south", c.Region)
		}
		c.VPCURL = cmp.Or(c.VPCURL, "https://"+c.Region+".iaas.cloud.ibm.com/v1")
	}
	c.VPCURL = strings.TrimSuffix(c.VPCURL, "/")
	c.CatalogURL = strings.TrimSuffix(cmp.Or(c.CatalogURL, globalcatalogv1.DefaultServiceURL), "/")
	c.Version = cmp.Or(c.Version, "2026-08-18")
	c.PollInterval = cmp.Or(c.PollInterval, 2*time.Second)

	if _, err := time.Parse(time.DateOnly, c.Version); err != nil {
		return fmt.Errorf("the Version %q is not a date of the form YYYY-MM-DD", c.Version)
	}
	switch {
	case c.PollInterval < 0:
		return errors.New("PollInterval is negative")
	case c.FreshFor < 0:
		return errors.New("FreshFor is negative")
	case c.InstancesFreshFor < 0:
		return errors.New("InstancesFreshFor is negative")
	}
	if c.Authenticator != nil {
		if core.IsNil(c.Authenticator) {
			return errors.New("the Authenticator is a nil pointer")
		}
		if err := c.Authenticator.Validate(); err != nil {
			return fmt.Errorf("the Authenticator: %w", err)
		}
	}
	return nil
}

// parseBase leaves the URL out of its error, as it may hold a password.
func parseBase(field, raw string) (*url.URL, error) {
	u, err := url.Parse(raw)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || u.RawQuery != "" || u.Fragment != "" {
		return nil, fmt.Errorf("%s must be an http or https URL with a host, and no user, query or fragment", field)
	}
	return u, nil
}
