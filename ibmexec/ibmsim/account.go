package ibmsim

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"
)

// Account says what exists besides instances and load balancers. A kind that is
// nil is open: its list shows a few stock entries, and whatever a call names is
// taken to exist. Of any other kind only what is listed exists, and the first
// is the default.
type Account struct {
	// Zones are named after their region, such as "us-south-1".
	Zones []string
	// Profiles are named as IBM's are: "bx2-4x16" has 4 vCPUs and 16 GB.
	Profiles []string
	Subnets  []Subnet
	// Each VPC has a default security group, "sg-" and its id, which
	// SecurityGroups need not list.
	VPCs, SecurityGroups, Images, Keys, ResourceGroups []Resource
}

// Resource is something that an Account holds. Name defaults to ID.
type Resource struct{ ID, Name string }

// Subnet is a subnet that an Account holds. Name defaults to ID, and VPC and
// Zone to the account's first.
type Subnet struct{ ID, Name, VPC, Zone string }

// SetAccount says what exists from now on. A create that names anything else is
// refused, and so is a new pool member whose target's id is not an instance's.
// Instances that exist stay as they are.
func (s *Sim) SetAccount(a Account) error {
	inv := newInventory(a)
	if err := inv.validate(); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.inventory, s.checkTargets = inv, true
	return nil
}

// inventory is an Account with its defaults filled in. It never changes.
type inventory struct {
	zones, profiles, subnets, vpcs, securityGroups, images, keys, resourceGroups kind

	homes map[string]Subnet // by id: where each listed subnet lies
}

// kind is all the resources of one type.
type kind struct {
	noun  string
	named bool // known by name alone, as zones and profiles are
	open  bool
	all   []Resource
}

func newKind(noun string, listed []Resource, stock ...Resource) kind {
	if listed == nil {
		return kind{noun: noun, open: true, all: stock}
	}
	return kind{noun: noun, all: slices.Clone(listed)}
}

func newNamedKind(noun string, listed []string, stock ...string) kind {
	k := kind{noun: noun, named: true, open: listed == nil}
	if k.open {
		listed = stock
	}
	for _, name := range listed {
		k.all = append(k.all, Resource{ID: name})
	}
	return k
}

func newInventory(a Account) *inventory {
	inv := &inventory{
		zones:          newNamedKind("zone", a.Zones, "us-south-1", "us-south-2", "us-south-3"),
		profiles:       newNamedKind("profile", a.Profiles, "bx2-2x8", "bx2-4x16", "bx2-8x32", "cx2-2x4", "cx2-4x8", "mx2-2x16"),
		vpcs:           newKind("VPC", a.VPCs, Resource{ID: "vpc-default"}),
		securityGroups: newKind("security group", a.SecurityGroups),
		images:         newKind("image", a.Images, Resource{"image-default", "ibm-ubuntu-24-04-minimal-amd64-1"}),
		keys:           newKind("key", a.Keys, Resource{ID: "key-default"}),
		resourceGroups: newKind("resource group", a.ResourceGroups, Resource{"rg-default", "Default"}),
		subnets:        kind{noun: "subnet", open: a.Subnets == nil},
		homes:          map[string]Subnet{},
	}
	for _, vpc := range inv.vpcs.all {
		if group := defaultSecurityGroup(vpc.ID); !inv.securityGroups.lists(group.ID) {
			inv.securityGroups.all = append(inv.securityGroups.all, group)
		}
	}
	if inv.subnets.open {
		for _, zone := range inv.zones.all {
			a.Subnets = append(a.Subnets, Subnet{ID: "subnet-" + zone.ID, Zone: zone.ID})
		}
	}
	for _, subnet := range a.Subnets {
		inv.subnets.all = append(inv.subnets.all, Resource{subnet.ID, subnet.Name})
		inv.homes[subnet.ID] = subnet
	}
	return inv
}

func defaultSecurityGroup(vpcID string) Resource { return Resource{"sg-" + vpcID, "default"} }

// home returns the ids of the VPC and the zone in which a subnet lies.
func (inv *inventory) home(subnetID string) (vpc, zone string) {
	subnet := inv.homes[subnetID]
	return cmp.Or(subnet.VPC, inv.vpcs.first()), cmp.Or(subnet.Zone, inv.zones.first())
}

func (inv *inventory) validate() error {
	for _, k := range []kind{inv.zones, inv.profiles, inv.vpcs, inv.subnets, inv.securityGroups, inv.images, inv.keys, inv.resourceGroups} {
		seen := map[string]bool{"": true}
		for _, r := range k.all {
			if seen[r.ID] {
				return fmt.Errorf("ibmsim: the account's %s %q is empty or listed twice", k.noun, r.ID)
			}
			seen[r.ID] = true
		}
	}
	for _, subnet := range inv.subnets.all {
		if vpc, zone := inv.home(subnet.ID); !inv.subnets.open && (!inv.vpcs.has(vpc) || !inv.zones.has(zone)) {
			return fmt.Errorf("ibmsim: the subnet %q lies in the VPC %q and the zone %q, and the account lacks one of them", subnet.ID, vpc, zone)
		}
	}
	return nil
}

func (k kind) first() string {
	if len(k.all) == 0 {
		return ""
	}
	return k.all[0].ID
}

func (k kind) lists(id string) bool {
	return slices.ContainsFunc(k.all, func(r Resource) bool { return r.ID == id })
}

func (k kind) has(id string) bool { return k.open || k.lists(id) }

// get returns the resource with an id, which an open kind always has.
func (k kind) get(id string) (Resource, bool) {
	if at := slices.IndexFunc(k.all, func(r Resource) bool { return r.ID == id }); at >= 0 {
		return k.all[at], true
	}
	return Resource{ID: id}, k.open
}

// key returns the id that a reference names, in whichever way, or "".
func (r reference) key() string {
	switch {
	case r.ID != "":
		return r.ID
	case r.CRN != "":
		return r.CRN[strings.LastIndex(r.CRN, ":")+1:]
	case r.Href != "":
		return path.Base(r.Href)
	}
	return r.Name
}

// reference returns the way the API points at r.
func (k kind) reference(r Resource) reference {
	if k.named {
		return reference{Name: r.ID}
	}
	return reference{ID: r.ID, Name: cmp.Or(r.Name, r.ID), CRN: crnOf(r.ID)}
}

func crnOf(id string) string { return "crn:v1:sim:" + id }
