// Package identity gets the tokens that sign calls to IBM Cloud, and gives IAM
// the care that IBM's authenticators do not. They ignore contexts, let every
// waiting caller try IAM in turn while it refuses, and keep a token that the API
// has rejected.
//
// A [Shared] signer uses the one token that a [Registry] has for its credentials.
// A [Private] one asks an authenticator whose credentials cannot be read.
package identity

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"

	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/internal/hint"
	"github.com/sluice-actors/sluice/messages"
)

const (
	// throttleTimeout is how long IAM may throttle before requests fail.
	throttleTimeout = 5 * time.Minute
	// maxFaults is how many faults of IAM in a row fail the requests that wait.
	maxFaults = 5
	// The delay after a failure doubles from firstDelay. After a fault it stays
	// short, as every call waits for the end of the outage to be noticed.
	firstDelay       = 100 * time.Millisecond
	maxFaultDelay    = 2 * time.Second
	maxThrottleDelay = 25 * time.Second
	// seriesGap is the quiet after which a failure starts a new series.
	seriesGap = time.Minute
	// renewalGap spares IAM when the credentials are bad, or the API rejects
	// every token.
	renewalGap = 10 * time.Second
)

// Failure says why a request has no token. It is constant.
type Failure struct {
	// StatusCode and Code are from IAM's response, if there was one.
	StatusCode int
	Code       string
	Err        error
	// Retry says that the request should wait until RetryAt, and ask again.
	Retry   bool
	RetryAt time.Time
}

// requestQueue lets one goroutine at a time ask for a token, and none while IAM
// is to be left alone.
type requestQueue struct {
	turn     chan struct{} // holds a value while a request is under way
	failures atomic.Uint64 // counts all there have been
	backoff  backoff       // guarded by turn
}

func newRequestQueue() *requestQueue { return &requestQueue{turn: make(chan struct{}, 1)} }

// do runs request in its turn, and stops waiting when ctx ends.
func (q *requestQueue) do(ctx context.Context, request func() error) *Failure {
	seen, outcome := q.failures.Load(), make(chan *Failure, 1)
	for {
		select {
		case q.turn <- struct{}{}:
		case <-ctx.Done():
			return &Failure{Err: context.Cause(ctx)}
		}
		last := q.backoff.last
		if last == nil || !time.Now().Before(last.RetryAt) {
			break
		}
		// An outage may have ended since IAM was last tried, so a request does
		// not fail for a fault from before it came.
		wait := time.Until(last.RetryAt)
		tryAgain := !last.Retry && isFault(last.StatusCode) && q.failures.Load() == seen && wait <= maxFaultDelay
		<-q.turn
		if !tryAgain {
			return last
		}
		sleep(ctx, wait)
	}
	go q.run(request, outcome)
	select {
	case failure := <-outcome:
		return failure
	case <-ctx.Done():
		return &Failure{Err: context.Cause(ctx)}
	}
}

// start runs request in the background, unless it would have to wait.
func (q *requestQueue) start(request func() error) {
	select {
	case q.turn <- struct{}{}:
	default:
		return
	}
	if last := q.backoff.last; last != nil && time.Now().Before(last.RetryAt) {
		<-q.turn
		return
	}
	go q.run(request, make(chan *Failure, 1))
}

// run is called with the turn, and gives it back when request ends.
func (q *requestQueue) run(request func() error, outcome chan<- *Failure) {
	var failure *Failure
	defer func() { // deferred, to run after runtime.Goexit too
		<-q.turn
		outcome <- failure
	}()
	guard.Run(func() {
		err := request()
		if err == nil {
			q.backoff = backoff{}
			return
		}
		failure = q.backoff.add(err, time.Now(), rand.Float64())
		q.failures.Add(1)
	}, func(crash *messages.PanicError) { failure = &Failure{Err: crash} })
}

// Await calls try until it succeeds or fails for good. It does not begin a wait
// that ctx would not outlast.
func Await(ctx context.Context, try func() *Failure) *Failure {
	for {
		failure := try()
		if failure == nil || !failure.Retry {
			return failure
		}
		if deadline, ok := ctx.Deadline(); ok && deadline.Before(failure.RetryAt) {
			return failure
		}
		if sleep(ctx, time.Until(failure.RetryAt)); ctx.Err() != nil {
			return &Failure{Err: context.Cause(ctx)}
		}
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}

// backoff is a series of failed requests for a token.
type backoff struct {
	last   *Failure
	since  time.Time
	count  int
	faults int // in a row
}

// add records a failure, and returns what becomes of those who wait for the
// token. luck is uniform in [0, 1).
func (b *backoff) add(err error, now time.Time, luck float64) *Failure {
	if b.last == nil || now.Sub(b.last.RetryAt) > seriesGap {
		*b = backoff{since: now}
	}
	failure := &Failure{Err: err}
	var named time.Duration
	if response := Response(err); response != nil {
		failure.StatusCode = response.StatusCode
		if body, ok := response.GetResultAsMap(); ok {
			failure.Code, _ = body["errorCode"].(string)
		}
		if response.StatusCode == http.StatusTooManyRequests || response.Headers.Get("Retry-After") != "" {
			named = hint.Parse(response.Headers, now)
		}
	}

	const jitter, maxDoublings = 0.125, 8
	delay := time.Duration(float64(firstDelay<<min(b.count, maxDoublings)) * (1 + jitter*luck))
	b.count++
	switch {
	case failure.StatusCode == http.StatusTooManyRequests:
		b.faults = 0
		failure.RetryAt = now.Add(cmp.Or(named, min(delay, maxThrottleDelay)))
		failure.Retry = failure.RetryAt.Sub(b.since) < throttleTimeout
	case isFault(failure.StatusCode):
		b.faults++
		failure.RetryAt = now.Add(cmp.Or(named, min(delay, maxFaultDelay)))
		failure.Retry = b.faults < maxFaults && named < throttleTimeout
	default:
		failure.RetryAt = now.Add(renewalGap)
	}
	b.last = failure
	return failure
}

// isFault reports whether a status from IAM, or 0 for none, says nothing against
// the request.
func isFault(status int) bool {
	return status < http.StatusBadRequest || status >= http.StatusInternalServerError || status == http.StatusRequestTimeout
}

// Response returns IAM's response in an authenticator's error, or nil.
func Response(err error) *core.DetailedResponse {
	if refusal, ok := errors.AsType[*core.AuthenticationError](err); ok && refusal != nil && refusal.HTTPProblem != nil {
		return refusal.Response
	}
	return nil
}
