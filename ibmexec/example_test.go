package ibmexec_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"
	"github.com/IBM/platform-services-go-sdk/globalcatalogv1"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/actors/flow"
	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/messages"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

// A program on IBM's SDKs adds one line. These services are built for one call
// each, and still share a token and an answer.
func ExampleClient_Attach() {
	sim := must(ibmsim.New(ibmsim.Config{}))
	cloud := httptest.NewServer(sim)
	defer cloud.Close()
	sys := must(actors.NewSystem(actors.Config{}))
	defer func() { _ = sys.Close(context.Background()) }()
	client := must(ibmexec.New(sys, ibmexec.Config{FreshFor: time.Minute}))

	for range 3 {
		catalog := must(globalcatalogv1.NewGlobalCatalogV1(&globalcatalogv1.GlobalCatalogV1Options{
			URL: cloud.URL + "/api/v1", Authenticator: &core.IamAuthenticator{ApiKey: "key", URL: cloud.URL},
		}))
		if err := client.Attach(catalog.Service); err != nil {
			panic(err)
		}
		_, response, err := catalog.GetPricing(catalog.NewGetPricingOptions("bx2-2x8"))
		fmt.Println(response.StatusCode, err)
	}
	fmt.Println(sim.Stats().TokenCalls, "token,", sim.Stats().Calls, "call")
	// Output:
	// 200 <nil>
	// 200 <nil>
	// 200 <nil>
	// 1 token, 1 call
}

// The transport suits any HTTP client that calls IBM Cloud.
func ExampleClient_Transport() {
	cloud := httptest.NewServer(must(ibmsim.New(ibmsim.Config{})))
	defer cloud.Close()
	catalog := must(globalcatalogv1.NewGlobalCatalogV1(&globalcatalogv1.GlobalCatalogV1Options{
		URL: cloud.URL + "/api/v1", Authenticator: &core.IamAuthenticator{ApiKey: "key", URL: cloud.URL},
	}))

	sys := must(actors.NewSystem(actors.Config{}))
	defer func() { _ = sys.Close(context.Background()) }()
	client := must(ibmexec.New(sys, ibmexec.Config{}))
	catalog.Service.SetHTTPClient(&http.Client{Transport: client.Transport()})

	_, response, err := catalog.GetPricing(catalog.NewGetPricingOptions("bx2-2x8"))
	fmt.Println(response.StatusCode, err)
	// Output: 200 <nil>
}

// A node is created, waited for and added to a pool, with no goroutine waiting.
func ExampleClient_WaitForInstance() {
	sim := must(ibmsim.New(ibmsim.Config{BootTime: 50 * time.Millisecond}))
	sim.AddLoadBalancer("lb", "pool")
	cloud := httptest.NewServer(sim)
	defer cloud.Close()

	ctx, sys := context.Background(), must(actors.NewSystem(actors.Config{}))
	defer func() { _ = sys.Close(ctx) }()
	client := must(ibmexec.New(sys, ibmexec.Config{
		Authenticator: &core.IamAuthenticator{ApiKey: "key", URL: cloud.URL},
		VPCURL:        cloud.URL + "/v1", PollInterval: 20 * time.Millisecond,
	}))

	created := client.CreateInstance(ctx, map[string]any{"name": "node-1", "zone": map[string]string{"name": "us-south-1"}})
	running := flow.Then(ctx, created, func(ctx context.Context, node *ibmexec.Instance) *messages.Future[*ibmexec.Instance] {
		return client.WaitForInstance(ctx, node.ID)
	})
	joined := flow.Then(ctx, running, func(ctx context.Context, node *ibmexec.Instance) *messages.Future[*ibmexec.Member] {
		fmt.Println(node.Name, "is", node.Status)
		return client.AddPoolMember(ctx, "lb", "pool", ibmexec.Member{Target: ibmexec.Target{ID: node.ID}, Port: 443})
	})
	fmt.Println("it serves on port", must(joined.Await(ctx)).Port)
	// Output:
	// node-1 is running
	// it serves on port 443
}
