package test

import (
	"fmt"
	"testing"
	"time"

	"github.com/IBM/platform-services-go-sdk/globalcatalogv1"

	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/messages"
)

func priceOf(p *globalcatalogv1.PricingGet) *float64 { return p.Metrics[0].Amounts[0].Prices[0].Price }

func TestConcurrentPriceLookUpsMakeOneCallForEachID(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.cloud(ibmsim.Config{Latency: 50 * ms}, ibmexec.Config{})
		var futures []*messages.Future[*globalcatalogv1.PricingGet]
		for i := range 200 {
			futures = append(futures, c.client.GetPricing(w.Context(), fmt.Sprint("entry-", i%20), "us-south"))
		}
		for i, pricing := range wantSuccess(w, futures...) {
			want(w, "price", *priceOf(pricing), ibmsim.Price(fmt.Sprint("entry-", i%20), "us-south"))
			*priceOf(pricing) = -1 // nobody else sees this
		}
		want(w, "calls", c.sim.Stats().Calls, 20)
	})
}

func TestPriceLookUpsInSequenceWaitOutNoWindow(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.cloud(ibmsim.Config{NoAuth: true, Latency: 10 * ms}, ibmexec.Config{})
		for i := range 100 {
			wantSuccess(w, c.client.GetPricing(w.Context(), fmt.Sprint("entry-", i%3), ""))
		}
		want(w, "time", w.elapsed(), time.Second)
	})
}
