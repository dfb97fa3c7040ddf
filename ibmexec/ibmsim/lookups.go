package ibmsim

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// createdAt is the age of all that an Account holds. It is before virtual time starts.
const createdAt = "1999-01-01T00:00:00Z"

// routeLookUps serves what an Account holds through the VPC API.
func (s *Sim) routeLookUps() {
	routeKind(s, "subnets", "subnet", func() kind { return s.inventory.subnets }, s.subnetView)
	routeKind(s, "vpcs", "vpc", func() kind { return s.inventory.vpcs }, s.vpcView)
	routeKind(s, "security_groups", "security_group", func() kind { return s.inventory.securityGroups }, s.securityGroupView)
	routeKind(s, "images", "image", func() kind { return s.inventory.images }, imageView)
	routeKind(s, "keys", "key", func() kind { return s.inventory.keys }, func(r record) record { return r })

	s.route("GET /v1/instance/profiles", "list_instance_profiles", func(*call) answer {
		all := []profile{}
		for _, r := range s.inventory.profiles.all {
			all = append(all, profileOf(r.ID))
		}
		return reply(http.StatusOK, map[string][]profile{"profiles": all})
	})
	s.route("GET /v1/instance/profiles/{name}", "get_instance_profile", func(c *call) answer {
		if !s.inventory.profiles.has(c.PathValue("name")) {
			return notFound("not_found", "Profile")
		}
		return reply(http.StatusOK, profileOf(c.PathValue("name")))
	})
	s.route("GET /v1/regions", "list_regions", s.listRegions)
	s.route("GET /v1/regions/{region}/zones", "list_region_zones", s.listZones)
}

// record is what the resources of every kind have.
type record struct {
	reference
	Status    string    `json:"status"`
	CreatedAt string    `json:"created_at"`
	VPC       reference `json:"vpc,omitzero"`
}

func (r record) passes(c *call) bool { return c.asks("name", r.Name) && c.asks("vpc.id", r.VPC.ID) }

// filtered is a resource that knows whether a list asks for it.
type filtered interface{ passes(*call) bool }

// routeKind serves the list and the get of one kind, whose fields view completes.
func routeKind[V filtered](s *Sim, plural, singular string, current func() kind, view func(record) V) {
	render := func(c *call, r Resource) V {
		ref := current().reference(r)
		ref.Href = c.link("/v1/"+plural, r.ID)
		return view(record{reference: ref, Status: "available", CreatedAt: createdAt})
	}
	s.route("GET /v1/"+plural, "list_"+plural, func(c *call) answer {
		var p page[V]
		if refusal, ok := p.open(c, s.cfg); !ok {
			return refusal
		}
		for i, r := range current().all {
			if v := render(c, r); v.passes(c) && p.wants(i) {
				p.items = append(p.items, v)
			}
		}
		return p.answer(plural)
	})
	s.route("GET /v1/"+plural+"/{id}", "get_"+singular, func(c *call) answer {
		r, ok := current().get(c.PathValue("id"))
		if !ok {
			return notFound("not_found", "The "+current().noun)
		}
		return reply(http.StatusOK, render(c, r))
	})
}

type subnet struct {
	record
	Zone      reference `json:"zone"`
	CIDR      string    `json:"ipv4_cidr_block"`
	Total     int       `json:"total_ipv4_address_count"`
	Available int       `json:"available_ipv4_address_count"`
}

func (s *Sim) subnetView(r record) subnet {
	vpc, zone := s.inventory.home(r.ID)
	r.VPC = reference{ID: vpc}
	block := s.fleet.block(r.ID)
	return subnet{r, reference{Name: zone}, block.cidr(), blockSize, block.available()}
}

type vpc struct {
	record
	DefaultSecurityGroup reference `json:"default_security_group"`
	ResourceGroup        reference `json:"resource_group"`
}

func (s *Sim) vpcView(r record) vpc {
	return vpc{r, s.inventory.securityGroups.reference(defaultSecurityGroup(r.ID)), reference{ID: s.inventory.resourceGroups.first()}}
}

func (s *Sim) securityGroupView(r record) record {
	r.VPC.ID = s.inventory.vpcs.first()
	if id, ok := strings.CutPrefix(r.ID, "sg-"); ok && s.inventory.vpcs.lists(id) {
		r.VPC.ID = id
	}
	return r
}

type image struct {
	record
	Visibility      string `json:"visibility"`
	OperatingSystem struct {
		Name         string `json:"name"`
		Architecture string `json:"architecture"`
	} `json:"operating_system"`
}

// imageView takes an image for public if it is named as IBM's own are.
func imageView(r record) image {
	v := image{record: r, Visibility: "private"}
	system, public := strings.CutPrefix(r.Name, "ibm-")
	if v.OperatingSystem.Name, v.OperatingSystem.Architecture = system, "amd64"; public {
		v.Visibility = "public"
	}
	return v
}

func (v image) passes(c *call) bool { return v.record.passes(c) && c.asks("visibility", v.Visibility) }

type profile struct {
	Name         string        `json:"name"`
	Status       string        `json:"status"`
	VCPUs        fixed[int]    `json:"vcpu_count"`
	Architecture fixed[string] `json:"vcpu_architecture"`
	Memory       fixed[int]    `json:"memory"`
	GPUs         fixed[int]    `json:"gpu_count,omitzero"`
}

// fixed is a property of a profile that its instances cannot choose.
type fixed[T any] struct {
	Type  string `json:"type"`
	Value T      `json:"value"`
}

// profileSize matches the vCPUs, memory and GPUs in a name such as gx3-16x80x1l4.
var profileSize = regexp.MustCompile(`-(\d{1,4})x(\d{1,5})(?:x(\d{1,2}))?`)

// profileOf gives a name that has no size the size of bx2-2x8.
func profileOf(name string) profile {
	size := profileSize.FindStringSubmatch(name)
	if size == nil {
		size = []string{"", "2", "8", ""}
	}
	count := func(digits string) (f fixed[int]) {
		if n, err := strconv.Atoi(digits); err == nil {
			f = fixed[int]{"fixed", n}
		}
		return f
	}
	return profile{name, "current", count(size[1]), fixed[string]{"fixed", "amd64"}, count(size[2]), count(size[3])}
}

// place is a region, or a zone of one.
type place struct {
	Name   string    `json:"name"`
	Status string    `json:"status"`
	Region reference `json:"region,omitzero"`
}

func regionOf(zone string) string { return zone[:max(0, strings.LastIndex(zone, "-"))] }

func (s *Sim) listRegions(*call) answer {
	all := []place{}
	for _, zone := range s.inventory.zones.all {
		if region := (place{Name: regionOf(zone.ID), Status: "available"}); !slices.Contains(all, region) {
			all = append(all, region)
		}
	}
	return reply(http.StatusOK, map[string][]place{"regions": all})
}

func (s *Sim) listZones(c *call) answer {
	const zonesInARegion = 3
	region := c.PathValue("region")
	var all []place
	if s.inventory.zones.open {
		for i := range zonesInARegion {
			all = append(all, place{fmt.Sprint(region, "-", i+1), "available", reference{Name: region}})
		}
	} else {
		for _, zone := range s.inventory.zones.all {
			if regionOf(zone.ID) == region {
				all = append(all, place{zone.ID, "available", reference{Name: region}})
			}
		}
	}
	if all == nil {
		return notFound("not_found", "Region")
	}
	return reply(http.StatusOK, map[string][]place{"zones": all})
}
