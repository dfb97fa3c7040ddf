package main

import (
	"context"
	"math/rand/v2"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"
	"github.com/aws/aws-sdk-go-v2/aws/ratelimit"
	"github.com/aws/aws-sdk-go-v2/aws/retry"
	"github.com/aws/smithy-go"
	"github.com/aws/smithy-go/middleware"
	"github.com/failsafe-go/failsafe-go"
	"github.com/failsafe-go/failsafe-go/adaptivelimiter"
	"github.com/failsafe-go/failsafe-go/adaptivethrottler"
	"github.com/failsafe-go/failsafe-go/circuitbreaker"
	"github.com/failsafe-go/failsafe-go/failsafehttp"
	"github.com/failsafe-go/failsafe-go/ratelimiter"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/httpexec"
)

// A client is what stands between the callers and base: Sluice, or a peer in
// one of its settings. Each call makes a new one, which has learned nothing.
type client func(base http.RoundTripper) (transport http.RoundTripper, closeClient func())

// maxInFlight is Sluice's default cap on calls in flight. The floors allow for it.
const maxInFlight = 100

// sluice has default settings.
func sluice(base http.RoundTripper) (http.RoundTripper, func()) {
	sys := must(actors.NewSystem(actors.Config{}))
	return must(httpexec.NewTransport(sys, httpexec.Config{Base: base})), func() {
		_ = sys.Close(context.Background()) // every caller has returned
	}
}

// A layer is a client that has nothing to close.
type layer func(base http.RoundTripper) http.RoundTripper

func (l layer) client(base http.RoundTripper) (http.RoundTripper, func()) { return l(base), func() {} }

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(req *http.Request) (*http.Response, error) { return f(req) }

// withWorkers lets n requests at a time into the layer, in their order. A
// request keeps its worker while it waits to retry.
func (l layer) withWorkers(n int) layer {
	return func(base http.RoundTripper) http.RoundTripper {
		next, busy := l(base), make(chan struct{}, n)
		return roundTripFunc(func(req *http.Request) (*http.Response, error) {
			select {
			case busy <- struct{}{}:
				defer func() { <-busy }()
				return next.RoundTrip(req)
			case <-req.Context().Done():
				return nil, req.Context().Err()
			}
		})
	}
}

// perRoute gives each route a layer of its own, as a user would who knew that
// the routes had separate limits.
func (l layer) perRoute() layer {
	return func(base http.RoundTripper) http.RoundTripper {
		var transports sync.Map
		return roundTripFunc(func(req *http.Request) (*http.Response, error) {
			transport, _ := transports.LoadOrStore(req.Context().Value(routeKey{}), l(base))
			return transport.(http.RoundTripper).RoundTrip(req)
		})
	}
}

// unlimitedAttempts is more than a request can use up before its deadline.
const unlimitedAttempts = 1_000_000

// ibmRetries is what go-sdk-core's EnableRetries puts in a service. It obeys
// Retry-After, and otherwise waits from 1 s up to longestWait, without jitter.
func ibmRetries(retries int, longestWait time.Duration) layer {
	return func(base http.RoundTripper) http.RoundTripper {
		service := &core.BaseService{Client: &http.Client{Transport: base}}
		service.EnableRetries(retries, longestWait)
		return service.Client.Transport
	}
}

// awsAdaptive runs the AWS SDK's own retry middleware in its adaptive mode,
// without its retry quota, and tells it that every refusal is a throttle.
func awsAdaptive(longestWait time.Duration) layer {
	return func(base http.RoundTripper) http.RoundTripper {
		adaptive := retry.NewAdaptiveMode(func(o *retry.AdaptiveModeOptions) {
			o.StandardOptions = append(o.StandardOptions, func(o *retry.StandardOptions) {
				o.MaxAttempts, o.MaxBackoff, o.RateLimiter = unlimitedAttempts, longestWait, ratelimit.None
			})
		})
		attempts := retry.NewAttemptMiddleware(tickingRetryer{adaptive}, func(request any) any { return request })
		return roundTripFunc(func(req *http.Request) (resp *http.Response, err error) {
			attempt := func(context.Context, middleware.FinalizeInput) (_ middleware.FinalizeOutput, _ middleware.Metadata, err error) {
				if resp, err = sendCopy(base, req); err == nil && refused(resp) {
					discard(resp)
					resp, err = nil, &smithy.GenericAPIError{Code: "ThrottlingException"}
				}
				return
			}
			_, _, err = attempts.HandleFinalize(req.Context(), middleware.FinalizeInput{}, middleware.FinalizeHandlerFunc(attempt))
			return resp, err
		})
	}
}

// tickingRetryer makes AWS's retryer work in virtual time. When it lacks a tiny
// fraction of a token, the retryer waits for 0 ns in a loop. A real clock moves
// on meanwhile, but a virtual one does not, so here each wait takes a tick.
type tickingRetryer struct{ *retry.AdaptiveMode }

func (r tickingRetryer) GetAttemptToken(ctx context.Context) (func(error) error, error) {
	return r.AdaptiveMode.GetAttemptToken(tickingContext{ctx})
}

// tickingContext relies on each of the retryer's waits calling Done.
type tickingContext struct{ context.Context }

func (c tickingContext) Done() <-chan struct{} {
	time.Sleep(time.Microsecond)
	return c.Context.Done()
}

// The pool and failsafe-go double their wait with each retry, up to this many
// times the first.
const backoffRange = 32

// failsafeRetries is failsafe-go's HTTP retry policy, which obeys Retry-After,
// around the policy that inner makes, if there is one.
func failsafeRetries(firstWait time.Duration, inner func() failsafe.Policy[*http.Response]) layer {
	return func(base http.RoundTripper) http.RoundTripper {
		policies := []failsafe.Policy[*http.Response]{
			failsafehttp.NewRetryPolicyBuilder().WithMaxAttempts(unlimitedAttempts).
				WithBackoff(firstWait, backoffRange*firstWait).WithJitterFactor(0.5).Build(),
		}
		if inner != nil {
			policies = append(policies, inner())
		}
		return failsafehttp.NewRoundTripper(base, policies...)
	}
}

// failsafeThrottler holds back a share of the calls that grows with the refusals.
func failsafeThrottler() failsafe.Policy[*http.Response] {
	const toleratedShare, leastCalls, memory = 0.02, 5, 10 * time.Second
	return adaptivethrottler.NewBuilder[*http.Response]().HandleIf(isRefusal).
		WithFailureRateThreshold(toleratedShare, leastCalls, memory).Build()
}

// failsafeBreaker stops all calls after a refusal, for as long as the server says.
func failsafeBreaker() failsafe.Policy[*http.Response] {
	const unhintedPause = 250 * time.Millisecond
	return circuitbreaker.NewBuilder[*http.Response]().HandleIf(isRefusal).
		WithDelay(unhintedPause).WithDelayFunc(failsafehttp.DelayFunc).Build()
}

// failsafeAdaptiveLimiter caps the calls in flight by the trend of their latency.
func failsafeAdaptiveLimiter() failsafe.Policy[*http.Response] {
	return adaptivelimiter.NewBuilder[*http.Response]().WithMaxWaitTime(time.Hour).Build()
}

func isRefusal(resp *http.Response, err error) bool { return err == nil && refused(resp) }

// failsafeLimiter spaces the calls evenly, at a rate that it has to be told.
func failsafeLimiter(perSecond uint) func() failsafe.Policy[*http.Response] {
	return func() failsafe.Policy[*http.Response] {
		return ratelimiter.NewSmoothBuilder[*http.Response](perSecond, time.Second).WithMaxWaitTime(time.Hour).Build()
	}
}

// jitteredRetries is the loop that people write by hand: a random wait under a
// bound that doubles, after the wait that the server named if it obeys that.
func jitteredRetries(firstWait time.Duration, obey bool) layer {
	return func(base http.RoundTripper) http.RoundTripper {
		return roundTripFunc(func(req *http.Request) (*http.Response, error) {
			for bound := firstWait; ; bound = min(2*bound, backoffRange*firstWait) {
				resp, err := sendCopy(base, req)
				if err != nil || !refused(resp) {
					return resp, err
				}
				discard(resp)
				wait := rand.N(bound)
				if seconds, err := strconv.Atoi(resp.Header.Get("Retry-After")); err == nil && obey {
					wait += time.Duration(seconds) * time.Second
				}
				select {
				case <-time.After(wait):
				case <-req.Context().Done():
					return nil, req.Context().Err()
				}
			}
		})
	}
}

// sendCopy leaves req as it was, so that it can be sent again.
func sendCopy(base http.RoundTripper, req *http.Request) (*http.Response, error) {
	req = req.Clone(req.Context())
	if req.GetBody != nil {
		req.Body = must(req.GetBody())
	}
	return base.RoundTrip(req)
}

// must is for set-up that cannot fail unless the benchmark itself is wrong.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
