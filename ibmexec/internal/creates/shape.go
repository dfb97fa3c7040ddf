package creates

import (
	"cmp"
	"net/url"
	"path"
	"strings"
)

// shape is what is read of the body of a create, and of an instance to compare
// with it.
type shape struct {
	Name            string    `json:"name"`
	Zone            reference `json:"zone"`
	ResourceGroup   reference `json:"resource_group"`
	Profile         reference `json:"profile"`
	Image           reference `json:"image"`
	VPC             reference `json:"vpc"`
	PlacementTarget reference `json:"placement_target"`
	CatalogOffering struct {
		Offering reference `json:"offering"` // in a create, for its latest version
		Version  reference `json:"version"`
	} `json:"catalog_offering"`
	Boot struct {
		Volume reference `json:"volume"`
	} `json:"boot_volume_attachment"`
	Interface  onSubnet `json:"primary_network_interface"`
	Attachment struct {
		onSubnet           // in an instance
		Interface onSubnet `json:"virtual_network_interface"` // in a create
	} `json:"primary_network_attachment"`
}

type onSubnet struct {
	Subnet reference `json:"subnet"`
}

func (s shape) references() []reference {
	subnet := cmp.Or(s.Attachment.Subnet, s.Attachment.Interface.Subnet, s.Interface.Subnet)
	return []reference{s.Zone, s.ResourceGroup, s.Profile, s.Image, s.VPC, s.PlacementTarget, s.CatalogOffering.Version, s.Boot.Volume, subnet}
}

// likeness is the result of a comparison, from the best to the worst.
type likeness int

const (
	alike likeness = iota
	incomparable
	different
)

// compare says whether instance has all that s asks for.
func (s shape) compare(instance shape) (worst likeness) {
	worst = s.compareSources(instance)
	has := instance.references()
	for i, asked := range s.references() {
		worst = max(worst, asked.compare(has[i]))
	}
	return worst
}

// compareSources tells an image from an offering, and both from an existing volume.
// Two shapes that boot from different kinds have no reference in common to compare.
func (s shape) compareSources(instance shape) likeness {
	var none reference
	switch {
	case s.Image != none && instance.Image == none && instance.fromOffering():
		return different
	case s.Image != none && instance.Image == none && instance.Boot.Volume != none,
		s.fromOffering() && !instance.fromOffering() && cmp.Or(instance.Image, instance.Boot.Volume) != none:
		return incomparable // IBM does not promise to name the source
	}
	return alike
}

func (s shape) fromOffering() bool {
	return cmp.Or(s.CatalogOffering.Offering, s.CatalogOffering.Version) != reference{}
}

// reference names a resource in any of the API's four ways.
type reference struct {
	ID   string `json:"id"`
	CRN  string `json:"crn"`
	Href string `json:"href"`
	Name string `json:"name"`
}

// compare goes by the surest way in which both name their resource. A reference
// that is absent is like any other.
func (r reference) compare(other reference) likeness {
	if r == other || r == (reference{}) || other == (reference{}) {
		return alike
	}
	for _, pair := range [][2]string{
		{r.ID, other.ID}, {r.CRN, other.CRN}, {r.hrefEnd(), other.hrefEnd()}, {r.id(), other.id()}, {r.Name, other.Name},
	} {
		switch {
		case pair[0] == "" || pair[1] == "":
		case pair[0] == pair[1]:
			return alike
		default:
			return different
		}
	}
	if r.Href == "" {
		r, other = other, r
	}
	// An href ends in the id, or in the name of what has none, such as a zone.
	switch end, known := r.hrefEnd(), cmp.Or(other.id(), other.Name); {
	case end == "" || known == "":
		return incomparable
	case end == known || end == other.Name:
		return alike
	}
	return different
}

// id returns the ID, or else the one that ends the CRN.
func (r reference) id() string {
	const segments = 10
	if parts := strings.Split(r.CRN, ":"); r.ID == "" && len(parts) == segments {
		return parts[segments-1]
	}
	return r.ID
}

// hrefEnd leaves out the host, which differs between public and private endpoints.
func (r reference) hrefEnd() string {
	link, err := url.Parse(r.Href)
	if err != nil || link.Path == "" {
		return ""
	}
	return path.Base(link.Path)
}
