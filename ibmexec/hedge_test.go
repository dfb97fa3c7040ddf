package ibmexec_test

import (
	"context"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

func TestATypedReadOutlivesASharedCallThatHangs(t *testing.T) {
	inCloud(t, ibmsim.Config{}, ibmexec.Config{}, func(c *cloud) {
		var calls, failed atomic.Int64
		c.intercept = func(r *http.Request) *http.Response {
			if !strings.Contains(r.URL.Path, "/pricing") {
				return nil
			}
			if calls.Add(1) == 1 {
				<-r.Context().Done()
			}
			return respond(http.StatusOK, "{}")
		}
		together(50, func(i int) {
			time.Sleep(time.Duration(i) * 200 * ms)
			ctx, cancel := context.WithTimeout(c.Context(), 2*time.Second)
			defer cancel()
			if _, err := c.client.GetPricing(ctx, "bx2-2x8", "us-south").Await(ctx); err != nil {
				failed.Add(1)
			}
		})
		want(t, "reads that failed", failed.Load(), 1)
	})
}
