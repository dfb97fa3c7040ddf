package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"
	"github.com/aws/aws-sdk-go-v2/aws/ratelimit"
	"github.com/aws/aws-sdk-go-v2/aws/retry"
	"github.com/aws/smithy-go"
	"github.com/aws/smithy-go/middleware"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

// A retryer sets up a service that has no retries, and returns how to make one
// create on it. Every retryer sends through go-sdk-core.
type retryer struct {
	name  string
	setUp func(service *core.BaseService, sys *actors.System) createFunc
}

type createFunc func(ctx context.Context, name string) error

var retryers = []retryer{
	{"go-sdk-core, its default of 4 retries", sdkRetries(4)},
	{"go-sdk-core, 1,000 retries", sdkRetries(1000)},
	{"AWS adaptive, 1,000 attempts, no retry quota", awsAdaptive},
	{"Sluice", func(service *core.BaseService, sys *actors.System) createFunc {
		client := must(ibmexec.New(sys, ibmexec.Config{Base: service.Client.Transport}))
		service.SetHTTPClient(&http.Client{Transport: client.Transport()})
		return creator(service)
	}},
}

func sdkRetries(retries int) func(*core.BaseService, *actors.System) createFunc {
	return func(service *core.BaseService, _ *actors.System) createFunc {
		service.EnableRetries(retries, 0)
		return creator(service)
	}
}

// awsAdaptive runs the AWS SDK's own retry middleware.
func awsAdaptive(service *core.BaseService, _ *actors.System) createFunc {
	attempts := retry.NewAttemptMiddleware(retry.NewAdaptiveMode(func(o *retry.AdaptiveModeOptions) {
		o.StandardOptions = append(o.StandardOptions, func(o *retry.StandardOptions) { o.MaxAttempts, o.RateLimiter = 1000, ratelimit.None })
	}), func(request any) any { return request })
	return func(ctx context.Context, name string) error {
		attempt := func(context.Context, middleware.FinalizeInput) (_ middleware.FinalizeOutput, _ middleware.Metadata, err error) {
			var status int
			if status, err = create(ctx, service, name); status == http.StatusTooManyRequests {
				err = &smithy.GenericAPIError{Code: "TooManyRequestsException"}
			}
			return
		}
		_, _, err := attempts.HandleFinalize(ctx, middleware.FinalizeInput{}, middleware.FinalizeHandlerFunc(attempt))
		return err
	}
}

func creator(service *core.BaseService) createFunc {
	return func(ctx context.Context, name string) error {
		_, err := create(ctx, service, name)
		return err
	}
}

func create(ctx context.Context, service *core.BaseService, name string) (status int, err error) {
	body := fmt.Sprintf(`{"name":%q,"zone":{"name":"us-south-1"}}`, name)
	req := must(http.NewRequestWithContext(ctx, http.MethodPost, service.GetServiceURL()+"/v1/instances?generation=2&version=2026-08-18", strings.NewReader(body)))
	req.Header.Set("Content-Type", "application/json")
	var created struct{ ID string }
	resp, err := service.Request(req, &created)
	if resp != nil {
		status = resp.StatusCode
	}
	return status, err
}

type floodResult struct {
	failed, refusals int
	overFloor        float64
}

// flood makes that many creates at once, on the real clock, against a simulator
// of its own. Those that are not done within patience have failed.
func (r retryer) flood(cfg ibmsim.Config, requests int, patience time.Duration) floodResult {
	cfg.NoAuth = true
	sim := must(ibmsim.New(cfg))
	server := httptest.NewServer(sim)
	defer server.Close()
	sys := must(actors.NewSystem(actors.Config{}))
	defer func() { _ = sys.Close(context.Background()) }() // nothing is left to cut short
	service := must(core.NewBaseService(&core.ServiceOptions{URL: server.URL, Authenticator: &core.NoAuthAuthenticator{}}))
	service.SetHTTPClient(&http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: requests}})
	send := r.setUp(service, sys)

	var (
		callers sync.WaitGroup
		failed  atomic.Int64
	)
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	started := time.Now()
	for i := range requests {
		callers.Go(func() {
			if send(ctx, "node-"+strconv.Itoa(i)) != nil {
				failed.Add(1)
			}
		})
	}
	callers.Wait()
	return floodResult{int(failed.Load()), sim.Stats().Throttled, float64(time.Since(started)) / float64(cfg.Limit.Floor(requests, cfg.Latency, 0))}
}

func printFloods(out io.Writer) {
	for _, with := range []struct {
		words string
		hint  ibmsim.Hint
	}{{"with Retry-After", ibmsim.HintSeconds}, {"without a hint", ibmsim.HintNone}} {
		cfg := ibmsim.Config{Limit: ibmsim.Limit{Rate: 20, Burst: 40, Hint: with.hint}, Latency: 250 * time.Millisecond}
		results := make([]floodResult, len(retryers))
		var floods sync.WaitGroup
		for i, r := range retryers {
			floods.Go(func() { results[i] = r.flood(cfg, 1000, 150*time.Second) })
			time.Sleep(2 * time.Second) // so that their first bursts do not share the cores
		}
		floods.Wait()

		printHeading(out, "1,000 creates, a hidden limit of 20/s, burst 40, 250 ms a call, "+with.words, "not done in 150 s", "429s", "time over floor")
		for i, result := range results {
			took := fmt.Sprintf("%.2f", result.overFloor)
			if result.failed > 0 {
				took = "-"
			}
			printRow(out, retryers[i].name, strconv.Itoa(result.failed), strconv.Itoa(result.refusals), took)
		}
	}
}
