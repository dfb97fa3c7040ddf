package ibmsim

import (
	"cmp"
	"hash/crc32"
	"net/http"
	"strings"
)

// Price returns the hourly price in US dollars that the catalog gives for an
// entry in a region. Every entry has one, except those whose id starts with
// "missing", which get a 404.
func Price(entryID, region string) float64 {
	return float64(1+crc32.ChecksumIEEE([]byte(entryID+"\x00"+region))%9999) / 1000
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

	id, region := c.PathValue("id"), c.URL.Query().Get("deployment_region")
	if strings.HasPrefix(id, "missing") {
		return notFound("not_found", "Catalog entry")
	}
	location := cmp.Or(region, "global")
	return reply(http.StatusOK, pricing{id, location, location, "paygo", "pricing_catalog", []metric{
		{"part-hours", "Linear Tier", "INSTANCE_HOURS", 1, []amount{{"USA", "USD", []price{{1, Price(id, region)}}}}},
	}})
}
