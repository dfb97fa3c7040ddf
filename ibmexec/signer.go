package ibmexec

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/internal/hint"
	"github.com/sluice-actors/sluice/messages"
)

const (
	iamThrottleTimeout = 5 * time.Minute
	iamAttempts        = 5
	maxRejections      = 2
	// renewalGap spares IAM when the API rejects every token. The 401 to one
	// that is younger goes to the caller.
	renewalGap = 10 * time.Second
)

// signer puts an Authenticator's credentials on requests, and gives IAM the
// care that IBM's authenticators do not. They ignore contexts, let every waiting
// caller try IAM in turn while it refuses, and keep a token that was rejected.
type signer struct {
	authenticator core.Authenticator

	// turn admits one goroutine to the authenticator, and guards failure.
	turn    chan struct{}
	failure iamFailure

	mu         sync.Mutex
	rejected   string // the authenticator's own token, once the API has refused it
	substitute string // a newer one, to use for as long as it offers that
	expiry     time.Time
	renewed    time.Time
	current    string // the latest token used
}

// signing is how the tokens of one request have fared.
type signing struct {
	rejections atomic.Int32 // 401s in a row
	sentBack   atomic.Bool  // see permitWentStale
}

// iamFailure is a series of failed requests for a token.
type iamFailure struct {
	last           *Error
	count          int
	since, retryAt time.Time
}

// tokenRequester is an authenticator that can get a new token on demand.
type tokenRequester interface {
	RequestToken() (*core.IamTokenServerResponse, error)
}

func newSigner(authenticator core.Authenticator) *signer {
	return &signer{authenticator: authenticator, turn: make(chan struct{}, 1)}
}

// sign returns the headers of req with credentials. Its error is ready for a
// handler to return.
func (s *signer) sign(ctx context.Context, req *http.Request) (http.Header, error) {
	signed := req.Clone(ctx)
	outcome := make(chan error, 1)
	select {
	case s.turn <- struct{}{}:
		go func() { // ends with the authenticator's own timeout
			defer func() { <-s.turn }()
			guard.Run(func() { outcome <- s.signInTurn(signed) }, func(crash *messages.PanicError) {
				outcome <- &attempt.Report{Err: crash, Unsent: true}
			})
		}()
	case <-ctx.Done():
	}
	select {
	case err := <-outcome:
		return signed.Header, err
	case <-ctx.Done():
		return nil, &attempt.Report{Err: messages.Transient(&Error{IAM: true, cause: ctx.Err()}), Unsent: true}
	}
}

func (s *signer) signInTurn(req *http.Request) error {
	if time.Now().Before(s.failure.retryAt) {
		return s.failure.report(time.Now())
	}
	if err := s.authenticate(req); err != nil {
		s.failure.add(err, time.Now())
		return s.failure.report(time.Now())
	}
	s.failure = iamFailure{}
	return nil
}

func (s *signer) authenticate(req *http.Request) error {
	if err := s.authenticator.Authenticate(req); err != nil {
		return err
	}
	token := req.Header.Get("Authorization")
	requester, renewable := s.authenticator.(tokenRequester)
	if !renewable {
		return nil
	}

	s.mu.Lock()
	stale, expired := token == s.rejected, time.Until(s.expiry) < time.Minute && time.Since(s.renewed) > renewalGap
	missing := s.substitute == ""
	s.mu.Unlock()
	var fresh *core.IamTokenServerResponse
	if stale && (missing || expired) {
		var err error
		if fresh, err = requester.RequestToken(); err != nil {
			return err
		}
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if fresh != nil {
		s.substitute, s.expiry, s.renewed = "Bearer "+fresh.AccessToken, time.Unix(fresh.Expiration, 0), time.Now()
	}
	if stale {
		token = cmp.Or(s.substitute, token)
		req.Header.Set("Authorization", token)
	} else {
		s.substitute = ""
	}
	s.current = token
	return nil
}

// retries reports whether r is a 401 after which req, which was sent as out,
// should be tried with another token.
func (s *signer) retries(req *request, out *http.Request, r *reply) bool {
	if r.head.StatusCode != http.StatusUnauthorized {
		req.signing.rejections.Store(0)
		return false
	}
	return req.signing.rejections.Add(1) <= maxRejections && s.reject(out.Header.Get("Authorization"))
}

// reject notes that the API refused token, and reports whether another try
// would carry a different one.
func (s *signer) reject(token string) bool {
	if _, renewable := s.authenticator.(tokenRequester); !renewable {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case token != s.current:
		return true
	case time.Since(s.renewed) < renewalGap:
		return false
	case token != s.substitute:
		s.rejected = token
	}
	s.substitute, s.current = "", ""
	return true
}

func (f *iamFailure) add(err error, now time.Time) {
	if now.Sub(f.retryAt) > time.Minute {
		*f = iamFailure{since: now}
	}
	f.count++
	f.last = &Error{IAM: true, cause: err}
	delay := 100 * time.Millisecond << min(f.count-1, 8)
	delay += rand.N(delay / 8)
	if refusal, ok := errors.AsType[*core.AuthenticationError](err); ok && refusal.HTTPProblem != nil && refusal.Response != nil {
		f.last.StatusCode = refusal.Response.StatusCode
		if body, ok := refusal.Response.GetResultAsMap(); ok {
			f.last.Code, _ = body["errorCode"].(string)
		}
		if f.last.StatusCode == http.StatusTooManyRequests || f.last.StatusCode == http.StatusServiceUnavailable {
			delay = cmp.Or(hint.Parse(refusal.Response.Headers, now), delay)
		} else if f.last.StatusCode >= http.StatusBadRequest && f.last.StatusCode < http.StatusInternalServerError {
			delay = renewalGap // bad credentials will not mend sooner
		}
	}
	f.retryAt = now.Add(delay)
}

// report is what becomes of a request that has no token. IAM's limit is not the
// API's, so the API's quota hears nothing of it.
func (f *iamFailure) report(now time.Time) error {
	var again bool
	switch status := f.last.StatusCode; {
	case status == http.StatusTooManyRequests:
		again = f.retryAt.Sub(f.since) < iamThrottleTimeout
	case status == 0 || status >= http.StatusInternalServerError:
		again = f.count < iamAttempts
	}
	return &attempt.Report{Err: f.last, Again: again, After: f.retryAt.Sub(now), Unsent: true}
}
