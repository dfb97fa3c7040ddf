package ibmsim

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"net/http"
	"strconv"
	"strings"
)

// Price returns the hourly price in US dollars that the catalog gives for an
// entry in a region. Every entry has one, except those whose id starts with
// "missing", which get a 404.
func Price(entryID, region string) float64 {
	return float64(1+crc32.ChecksumIEEE([]byte(entryID+"\x00"+region))%9999) / 1000
}

// listCatalogEntries has one entry for each profile, whose id is its name.
func (s *Sim) listCatalogEntries(c *call) answer {
	type entry struct {
		reference
		Kind   string `json:"kind"`
		Active bool   `json:"active"`
	}
	offset, offsetErr := strconv.Atoi(cmp.Or(c.query.Get("_offset"), "0"))
	limit, limitErr := strconv.Atoi(cmp.Or(c.query.Get("_limit"), strconv.Itoa(s.cfg.PageSize)))
	if offsetErr != nil || limitErr != nil || offset < 0 || limit < 1 {
		return invalid("validation_failed_range", "The offset or the limit is out of range")
	}
	all, entries := s.inventory.profiles.all, []entry{}
	rest := all[min(offset, len(all)):]
	for _, r := range rest[:min(limit, len(rest))] {
		entries = append(entries, entry{reference{ID: r.ID, Name: r.ID}, "instance.profile", true})
	}
	var next string
	if len(entries) < len(rest) {
		next = fmt.Sprintf("http://%s/api/v1/?_limit=%d&_offset=%d", c.Host, limit, offset+limit)
	}
	return reply(http.StatusOK, struct {
		Offset        int     `json:"offset"`
		Limit         int     `json:"limit"`
		Count         int     `json:"count"`
		ResourceCount int     `json:"resource_count"`
		Next          string  `json:"next,omitempty"`
		Resources     []entry `json:"resources"`
	}{offset, limit, len(all), len(entries), next, entries})
}

func getPricing(c *call) answer {
	type price struct {
		QuantityTier int     `json:"quantity_tier"`
		Price        float64 `json:"price"`
	}
	type amount struct {
		Country  string  `json:"country"`
		Currency string  `json:"currency"`
		Prices   []price `json:"prices"`
	}
	type metric struct {
		ID           string   `json:"metric_id"`
		TierModel    string   `json:"tier_model"`
		Unit         string   `json:"charge_unit_name"`
		UnitQuantity int      `json:"charge_unit_quantity"`
		Amounts      []amount `json:"amounts"`
	}
	type pricing struct {
		DeploymentID string   `json:"deployment_id"`
		Location     string   `json:"deployment_location"`
		Region       string   `json:"deployment_region"`
		Type         string   `json:"type"`
		Origin       string   `json:"origin"`
		Metrics      []metric `json:"metrics"`
	}

	id, region := c.PathValue("id"), c.query.Get("deployment_region")
	if strings.HasPrefix(id, "missing") {
		return notFound("not_found", "Catalog entry")
	}
	location := cmp.Or(region, "global")
	return reply(http.StatusOK, pricing{id, location, location, "paygo", "pricing_catalog", []metric{
		{"part-hours", "Linear Tier", "INSTANCE_HOURS", 1, []amount{{"USA", "USD", []price{{1, Price(id, region)}}}}},
	}})
}
