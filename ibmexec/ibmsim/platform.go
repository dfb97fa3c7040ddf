package ibmsim

import (
	"cmp"
	"net/http"
	"strings"
)

// routePlatform serves the reads of Resource Manager and Global Tagging.
func (s *Sim) routePlatform() {
	s.route("GET /v2/resource_groups", "list_resource_groups", s.listResourceGroups)
	s.route("GET /v2/quota_definitions", "list_quota_definitions", listQuotaDefinitions)
	s.route("GET /v3/tags", "list_tags", s.listTags)
}

const quotaID = "quota-default"

func (s *Sim) listResourceGroups(c *call) answer {
	type group struct {
		reference
		State   string `json:"state"`
		Default bool   `json:"default"`
		QuotaID string `json:"quota_id"`
	}
	all, groups := []group{}, s.inventory.resourceGroups
	for i, r := range groups.all {
		if ref := groups.reference(r); c.asks("name", ref.Name) {
			all = append(all, group{ref, "ACTIVE", i == 0, quotaID})
		}
	}
	return reply(http.StatusOK, map[string][]group{"resources": all})
}

func listQuotaDefinitions(*call) answer {
	type definition struct {
		reference
		Type     string `json:"type"`
		VSILimit int    `json:"vsi_limit"`
	}
	return reply(http.StatusOK, map[string][]definition{"resources": {{reference{ID: quotaID, Name: "Pay-as-you-go Quota"}, "PAYG", 100}}})
}

// listTags gives the user tags of the instance that attached_to names by its CRN.
func (s *Sim) listTags(c *call) answer {
	crn := c.query.Get("attached_to")
	if crn == "" {
		return problem(http.StatusNotImplemented, "not_implemented", "The simulator lists only the tags that are attached_to one instance")
	}
	tags := []reference{}
	if in := s.fleet.byID[strings.TrimPrefix(crn, crnOf(""))]; in != nil && cmp.Or(c.query.Get("tag_type"), "user") == "user" {
		for _, tag := range in.UserTags {
			tags = append(tags, reference{Name: tag})
		}
	}
	return reply(http.StatusOK, struct {
		TotalCount int         `json:"total_count"`
		Items      []reference `json:"items"`
	}{len(tags), tags})
}
