package batcher

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"
	"github.com/IBM/platform-services-go-sdk/globalcatalogv1"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/internal/hint"
	"github.com/sluice-actors/sluice/messages"
)

// PricingClient is what a [PricingBatcher] calls.
type PricingClient interface {
	GetPricing(ctx context.Context, catalogEntryID, region string) (*globalcatalogv1.PricingGet, error)
}

// shortestCall is how long a call stays open to other look-ups, however fast the
// client answers. It outlasts the start of a crowd of goroutines, and a real API
// takes longer anyway.
const shortestCall = 12 * time.Millisecond

// PricingBatcher shares one call among overlapping look-ups of a price. A
// look-up that overlaps none is sent at once. A call counts as lasting 12 ms at
// least, so look-ups that start together share it even if the client answers
// from memory. It is safe for concurrent use.
type PricingBatcher struct {
	door door[string, []byte]
}

// NewPricingBatcher returns a batcher for prices in region, which takes requests
// until ctx ends. If client returns the SDK's error for a 429, the look-up is
// paced and repeated.
func NewPricingBatcher(ctx context.Context, client PricingClient, region string) *PricingBatcher {
	if client == nil {
		return &PricingBatcher{door[string, []byte]{err: errors.New("batcher: the pricing client is nil")}}
	}
	return &PricingBatcher{open(ctx, actors.Options[string, string, []byte]{
		Name:        "get_global_catalog_pricing",
		Key:         func(id string) string { return id },
		IdleTimeout: 200 * time.Millisecond, MaxTimeout: 2 * time.Second, MaxItems: 200, Eager: true,
		Share: func(ctx context.Context, id string) ([]byte, error) {
			earliestEnd := time.After(shortestCall)
			pricing, err := client.GetPricing(ctx, id, region)
			if problem, ok := errors.AsType[*core.HTTPProblem](err); ok && problem.Response != nil &&
				problem.Response.StatusCode == http.StatusTooManyRequests {
				return nil, messages.Throttled(err, hint.Parse(problem.Response.Headers, time.Now()))
			}
			<-earliestEnd
			if err != nil {
				return nil, err
			}
			return json.Marshal(pricing) // for each caller to decode a copy of its own
		},
	})}
}

// GetPricing returns the pricing of a catalog entry.
func (p *PricingBatcher) GetPricing(ctx context.Context, catalogEntryID string) (*globalcatalogv1.PricingGet, error) {
	encoded, err := p.door.do(ctx, catalogEntryID)
	if err != nil {
		return nil, err
	}
	var pricing *globalcatalogv1.PricingGet
	if err := json.Unmarshal(encoded, &pricing); err != nil {
		return nil, fmt.Errorf("batcher: copying the pricing: %w", err)
	}
	return pricing, nil
}
