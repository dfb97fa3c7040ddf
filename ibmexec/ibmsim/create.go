package ibmsim

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"time"
)

var validName = regexp.MustCompile(`^[a-z]([a-z0-9-]{0,61}[a-z0-9])?$`)

// prototype is what the simulator reads of the body of a create.
type prototype struct {
	placement
	Name         string             `json:"name"`
	Template     reference          `json:"source_template"`
	Keys         []reference        `json:"keys"`
	Availability availability       `json:"availability"`
	Interface    interfacePrototype `json:"primary_network_interface"`
	Attachment   struct {
		Interface interfacePrototype `json:"virtual_network_interface"`
	} `json:"primary_network_attachment"`
}

type interfacePrototype struct {
	Subnet         reference   `json:"subnet"`
	ResourceGroup  reference   `json:"resource_group"`
	SecurityGroups []reference `json:"security_groups"`
}

func (s *Sim) createInstance(c *call) answer {
	var p prototype
	switch err := json.Unmarshal(c.body, &p); {
	case err != nil:
		return invalid("bad_field", "The body is not an instance prototype")
	case p.Name != "" && !validName.MatchString(p.Name):
		return invalid("validation_invalid_name", "The name is not valid")
	case p.Zone == reference{} && p.Template == reference{}:
		return invalid("validation_required_field_missing", "The zone is required")
	case s.fleet.byName[p.Name] != nil:
		s.stats.NameClashes++
		return s.nameTaken()
	}
	placed, subnet, err := s.inventory.place(p)
	if err != nil {
		return problem(s.cfg.MissingStatus, "bad_field", "The prototype cannot be used: "+err.Error())
	}
	if s.fleet.block(subnet.ID).available() == 0 {
		return invalid("over_quota", "The subnet has no free address")
	}
	if placed.Image.ID != "" {
		placed.Image.Href = cmp.Or(p.Image.Href, c.link("/v1/images", placed.Image.ID))
	}

	id := s.newID("instance")
	size := profileOf(placed.Profile.Name)
	in := &instance{
		ID: id, CRN: crnOf(id), Name: cmp.Or(p.Name, "unnamed-"+id), CreatedAt: c.now.UTC().Format(time.RFC3339),
		placement: placed, VCPU: vcpu{size.VCPUs.Value, size.Architecture.Value}, Memory: size.Memory.Value,
		Availability: availability{cmp.Or(p.Availability.Class, "standard")},
		Interface:    networkInterface{"nic-" + id, address{s.fleet.block(subnet.ID).take()}, reference{ID: subnet.ID}},
		serial:       s.serial, created: c.now, body: sha256.Sum256(c.body),
		noCapacity: s.cfg.Capacity > 0 && len(s.fleet.ordered) >= s.cfg.Capacity,
	}
	if p.Attachment.Interface.Subnet != (reference{}) {
		in.Attachment, in.Attachments = in.Interface, []reference{{ID: in.Interface.ID}}
	}
	if s.fleet.add(in) {
		s.stats.Duplicates++
	}
	return reply(http.StatusCreated, s.view(in, c.now))
}

func (s *Sim) nameTaken() answer {
	return problem(s.cfg.DuplicateStatus, "validation_unique_failed", "The name is already in use")
}

// place looks up all that p names, and takes the account's defaults for the
// rest. Its error names the first thing that does not exist or does not fit.
func (inv *inventory) place(p prototype) (placed placement, subnet reference, err error) {
	lookUp := func(k kind, named reference, otherwise string) reference {
		id := cmp.Or(named.key(), otherwise)
		r, ok := k.get(id)
		if !ok {
			err = cmp.Or(err, fmt.Errorf("the account has no %s %q", k.noun, id))
		}
		found := k.reference(r)
		found.CRN = cmp.Or(named.CRN, found.CRN)
		return found
	}
	network := p.Attachment.Interface
	subnet = cmp.Or(network.Subnet, p.Interface.Subnet)
	subnetVPC, subnetZone := inv.home(subnet.key())

	placed.Zone = lookUp(inv.zones, p.Zone, subnetZone)
	placed.VPC = lookUp(inv.vpcs, p.VPC, subnetVPC)
	placed.Profile = lookUp(inv.profiles, p.Profile, inv.profiles.first())
	placed.ResourceGroup = lookUp(inv.resourceGroups, p.ResourceGroup, inv.resourceGroups.first())
	lookUp(inv.resourceGroups, network.ResourceGroup, placed.ResourceGroup.ID)
	if p.Image != (reference{}) {
		placed.Image = lookUp(inv.images, p.Image, "")
	}
	for _, key := range p.Keys {
		lookUp(inv.keys, key, "")
	}
	for _, group := range slices.Concat(network.SecurityGroups, p.Interface.SecurityGroups) {
		lookUp(inv.securityGroups, group, "")
	}

	subnet = lookUp(inv.subnets, subnet, inv.subnetIn(placed))
	if vpc, zone := inv.home(subnet.ID); !inv.subnets.open && (vpc != placed.VPC.ID || zone != placed.Zone.Name) {
		err = cmp.Or(err, fmt.Errorf("the subnet %q lies in the VPC %q and the zone %q", subnet.ID, vpc, zone))
	}
	return placed, subnet, err
}

// subnetIn returns the id of the subnet for a prototype that names none.
func (inv *inventory) subnetIn(p placement) string {
	for _, subnet := range inv.subnets.all {
		if vpc, zone := inv.home(subnet.ID); vpc == p.VPC.ID && zone == p.Zone.Name {
			return subnet.ID
		}
	}
	return "subnet-" + p.Zone.Name
}
