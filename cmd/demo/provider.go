package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"

	"github.com/IBM/go-sdk-core/v5/core"
	"github.com/IBM/platform-services-go-sdk/resourcemanagerv2"
)

// What the provider's node class names.
const (
	vpcID         = "vpc-1"
	subnetID      = "subnet-1"
	imageID       = "image-1"
	profileName   = "bx2-4x16"
	resourceGroup = "nodes"
)

// The provider has one API key for the VPC API, and one for all the others.
const vpcKey, cloudKey = "demo-vpc", "demo-cloud"

// provider makes the calls of the Karpenter provider for IBM Cloud, in its order
// and on services that live as long as its own do. Like it, it retries no call.
type provider struct {
	hosts  hosts
	via    http.RoundTripper
	attach func(*core.BaseService) error // the one line by which the runs differ

	vpc *core.BaseService
	iam *core.IamAuthenticator // the provider's own source of tokens
}

// hosts are the base URLs of the APIs.
type hosts struct{ iam, vpc, resourceManager string }

// machine is a node, as the provider knows it.
type machine struct {
	name, balancer, pool string
	id                   string     // of its instance, once it has one
	random               *rand.Rand // spreads its requeues
}

func newProvider(h hosts, via http.RoundTripper, attach func(*core.BaseService) error) (p *provider, err error) {
	p = &provider{hosts: h, via: via, attach: attach}
	if p.vpc, err = core.NewBaseService(&core.ServiceOptions{URL: h.vpc, Authenticator: p.newAuthenticator(vpcKey)}); err != nil {
		return nil, err
	}
	p.iam = p.newAuthenticator(cloudKey)
	if _, err := p.iam.GetToken(); err != nil {
		return nil, err
	}
	return p, p.connect(p.vpc)
}

func (p *provider) newAuthenticator(key string) *core.IamAuthenticator {
	return &core.IamAuthenticator{ApiKey: key, URL: p.hosts.iam, Client: &http.Client{Transport: p.via}}
}

func (p *provider) connect(service *core.BaseService) error {
	service.SetHTTPClient(&http.Client{Transport: p.via})
	return p.attach(service)
}

func (p *provider) newResourceManager(auth core.Authenticator) (*resourcemanagerv2.ResourceManagerV2, error) {
	manager, err := resourcemanagerv2.NewResourceManagerV2(&resourcemanagerv2.ResourceManagerV2Options{URL: p.hosts.resourceManager, Authenticator: auth})
	if err != nil {
		return nil, err
	}
	return manager, p.connect(manager.Service)
}

// launch is eleven calls, of which the last four may fail unnoticed.
func (p *provider) launch(ctx context.Context, m *machine) error {
	if _, err := get[struct{}](ctx, p.vpc, "/instance/profiles"); err != nil {
		return err
	}
	subnet, err := get[struct{ Zone named }](ctx, p.vpc, "/subnets/"+subnetID)
	if err != nil {
		return err
	}
	interfaceGroup, err := p.findResourceGroup(ctx)
	if err != nil {
		return err
	}
	vpc, err := get[struct {
		SecurityGroup identified `json:"default_security_group"`
	}](ctx, p.vpc, "/vpcs/"+vpcID)
	if err != nil {
		return err
	}
	group, err := p.findResourceGroup(ctx)
	if err != nil {
		return err
	}
	if _, err := get[struct{}](ctx, p.vpc, "/instance/profiles"); err != nil {
		return err
	}

	body := prototype{Name: m.name, Zone: subnet.Zone, Profile: named{profileName}, Image: identified{imageID}, VPC: identified{vpcID}, ResourceGroup: group}
	body.Attachment.Interface = networkInterface{identified{subnetID}, interfaceGroup, []identified{vpc.SecurityGroup}}
	instance, err := send[identified](ctx, p.vpc, http.MethodPost, "/instances", &body)
	if err != nil {
		return err
	}
	m.id = instance.ID

	_, _ = send[struct{}](ctx, p.vpc, http.MethodPatch, "/instances/"+m.id, &map[string][]string{"user_tags": {"karpenter.sh/nodeclaim:" + m.name}})
	if p.readQuotas(ctx) == nil {
		_, _ = get[struct{}](ctx, p.vpc, "/instances") // for a gauge
	}
	return nil
}

type (
	identified struct {
		ID string `json:"id"`
	}
	prototype struct {
		Name          string     `json:"name"`
		Zone          named      `json:"zone"`
		Profile       named      `json:"profile"`
		Image         identified `json:"image"`
		VPC           identified `json:"vpc"`
		ResourceGroup identified `json:"resource_group"`
		Attachment    struct {
			Interface networkInterface `json:"virtual_network_interface"`
		} `json:"primary_network_attachment"`
	}
	networkInterface struct {
		Subnet         identified   `json:"subnet"`
		ResourceGroup  identified   `json:"resource_group"`
		SecurityGroups []identified `json:"security_groups"`
	}
	poolMember struct {
		ID     string     `json:"id,omitempty"`
		Port   int        `json:"port"`
		Target identified `json:"target"`
		Weight int        `json:"weight"`
	}
)

// findResourceGroup builds a service around a token that the provider holds.
func (p *provider) findResourceGroup(ctx context.Context) (identified, error) {
	token, err := p.iam.GetToken()
	if err != nil {
		return identified{}, err
	}
	manager, err := p.newResourceManager(&core.BearerTokenAuthenticator{BearerToken: token})
	if err != nil {
		return identified{}, err
	}
	groups, resp, err := manager.ListResourceGroupsWithContext(ctx, &resourcemanagerv2.ListResourceGroupsOptions{})
	if err != nil {
		return identified{}, explain(resp, err)
	}
	for _, group := range groups.Resources {
		if *group.Name == resourceGroup {
			return identified{*group.ID}, nil
		}
	}
	return identified{}, fmt.Errorf("there is no resource group %q", resourceGroup)
}

// readQuotas builds a service and an authenticator, which has no token yet.
func (p *provider) readQuotas(ctx context.Context) error {
	manager, err := p.newResourceManager(p.newAuthenticator(cloudKey))
	if err == nil {
		_, _, err = manager.ListQuotaDefinitionsWithContext(ctx, &resourcemanagerv2.ListQuotaDefinitionsOptions{})
	}
	return err
}

// findMembers returns the path of the members of m's pool, which it knows by name.
func (p *provider) findMembers(ctx context.Context, m *machine) (string, error) {
	path := "/load_balancers/" + m.balancer + "/pools"
	list, err := get[struct{ Pools []struct{ ID, Name string } }](ctx, p.vpc, path)
	for _, pool := range list.Pools {
		if pool.Name == m.pool {
			return path + "/" + pool.ID + "/members", nil
		}
	}
	return "", cmp.Or(err, fmt.Errorf("there is no pool %q", m.pool))
}

func (p *provider) register(ctx context.Context, m *machine) error {
	path, err := p.findMembers(ctx, m)
	if err == nil {
		_, err = send[struct{}](ctx, p.vpc, http.MethodPost, path, &poolMember{Port: 80, Target: identified{m.id}, Weight: 50})
	}
	return err
}

func (p *provider) deregister(ctx context.Context, m *machine) error {
	path, err := p.findMembers(ctx, m)
	if err != nil {
		return err
	}
	list, err := get[struct{ Members []poolMember }](ctx, p.vpc, path)
	if at := slices.IndexFunc(list.Members, func(member poolMember) bool { return member.Target.ID == m.id }); at >= 0 {
		return remove(ctx, p.vpc, path+"/"+list.Members[at].ID)
	}
	return err
}

// look is one step of a sweep. The provider deletes the Node if it fails.
func (p *provider) look(ctx context.Context, m *machine) error {
	_, err := get[struct{}](ctx, p.vpc, "/instances/"+m.id)
	return err
}

var errStillThere = errors.New("the instance is still there")

// terminate succeeds once the instance is gone.
func (p *provider) terminate(ctx context.Context, m *machine) error {
	if err := remove(ctx, p.vpc, "/instances/"+m.id); err != nil && statusOf(err) != http.StatusNotFound {
		return err
	}
	if err := p.look(ctx, m); statusOf(err) != http.StatusNotFound {
		return cmp.Or(err, errStillThere)
	}
	return nil
}
