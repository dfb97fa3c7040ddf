package ibmexec

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/IBM/go-sdk-core/v5/core"
	"github.com/IBM/platform-services-go-sdk/globalcatalogv1"

	"github.com/sluice-actors/sluice/internal/wire"
	"github.com/sluice-actors/sluice/messages"
)

// GetPricing returns the pricing of a catalog entry. The region picks one of a
// global deployment's regions, and may be "". Look-ups that overlap share one
// call, and each gets its own copy of the answer.
func (c *Client) GetPricing(ctx context.Context, entryID, region string) *messages.Future[*globalcatalogv1.PricingGet] {
	req, err := c.pricingRequest(entryID, region)
	if err == nil && ctx == nil {
		err = errNilContext
	}
	if err != nil {
		return failed[*globalcatalogv1.PricingGet](err)
	}
	c.fresh.allowSlow(req, "price")
	return typedRead(ctx, c.pricing.Submit(ctx, req), decodePricing)
}

var errNilContext = errors.New("ibmexec: the context is nil")

// pricingRequest has IBM's own client build the request, and takes it from its
// transport. Letting the client send it would hold a goroutine through the wait.
func (c *Client) pricingRequest(entryID, region string) (*wire.Request, error) {
	if err := checkID("catalog entry", entryID); err != nil {
		return nil, err
	}
	var built interceptor
	catalog := &globalcatalogv1.GlobalCatalogV1{Service: &core.BaseService{
		Options: &core.ServiceOptions{URL: c.cfg.CatalogURL, Authenticator: &core.NoAuthAuthenticator{}},
		Client:  &http.Client{Transport: &built},
	}}
	options := catalog.NewGetPricingOptions(entryID)
	if region != "" {
		options.SetDeploymentRegion(region)
	}
	if _, _, err := catalog.GetPricing(options); built.request == nil {
		return nil, fmt.Errorf("ibmexec: %w", err)
	}
	return c.newRequest(built.request, nil), nil
}

type interceptor struct{ request *http.Request }

func (i *interceptor) RoundTrip(req *http.Request) (*http.Response, error) {
	i.request = req
	return &http.Response{StatusCode: http.StatusNoContent, Body: http.NoBody}, nil
}

func decodePricing(r *wire.Reply) (*globalcatalogv1.PricingGet, error) {
	fields, err := decode[map[string]json.RawMessage](r)
	if err != nil {
		return nil, err
	}
	var pricing *globalcatalogv1.PricingGet
	if err := globalcatalogv1.UnmarshalPricingGet(fields, &pricing); err != nil || fields == nil {
		return nil, newError(r, err)
	}
	return pricing, nil
}
