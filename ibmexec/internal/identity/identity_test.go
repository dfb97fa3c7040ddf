package identity

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"
)

func refusal(status int, retryAfter string) error {
	response := &core.DetailedResponse{StatusCode: status, Headers: http.Header{"Retry-After": {retryAfter}}}
	return &core.AuthenticationError{HTTPProblem: &core.HTTPProblem{Response: response}}
}

func TestWhatFollowsASeriesOfFailures(t *testing.T) {
	const s = time.Second
	for name, tc := range map[string]struct {
		err       error
		retries   int
		lastDelay time.Duration
	}{
		"bad credentials":            {refusal(400, ""), 0, renewalGap},
		"no response":                {errors.New("reset"), 4, 1600 * time.Millisecond},
		"a fault":                    {refusal(500, ""), 4, 1600 * time.Millisecond},
		"a fault with a hint":        {refusal(503, "7"), 4, 7 * s},
		"a throttle":                 {refusal(429, ""), 18, maxThrottleDelay},
		"a throttle with a hint":     {refusal(429, "100"), 2, 100 * s},
		"a hint too long to wait":    {refusal(429, "3600"), 0, time.Hour},
		"a fault's, too long to sit": {refusal(503, "3600"), 0, time.Hour},
	} {
		var b backoff
		now, retries := time.Unix(0, 0), 0
		for ; b.add(tc.err, now, 0).Retry; retries++ {
			now = b.last.RetryAt
		}
		if delay := b.last.RetryAt.Sub(now); retries != tc.retries || delay != tc.lastDelay {
			t.Errorf("%s: got %d retries and then a delay of %v", name, retries, delay)
		}
		if !b.add(errors.New("reset"), b.last.RetryAt.Add(2*seriesGap), 0).Retry {
			t.Errorf("%s: it still counts much later", name)
		}
	}
}

func TestTheLifeOfAToken(t *testing.T) {
	now := time.Unix(1_800_000_000, 0)
	for response, want := range map[core.IamTokenServerResponse][2]time.Duration{
		{ExpiresIn: 3600, Expiration: 1}: {2880, 3590},
		{Expiration: now.Unix() + 3600}:  {2880, 3590},
		{ExpiresIn: 10}:                  {8, 9},
		{ExpiresIn: 1 << 62}:             {69120, 86390},
		{}:                               {10, 10},
	} {
		token := newToken(&response, now, now)
		if got := [2]time.Duration{token.refreshAt.Sub(now) / time.Second, token.expiry.Sub(now) / time.Second}; got != want {
			t.Errorf("%+v: refreshed and expired after %d s, want %d", response, got, want)
		}
	}
}

func TestTheRegistryHoldsNoKeyAndForgetsIdleCredentials(t *testing.T) {
	r, now := NewRegistry(t.Context(), nil), time.Unix(1, 0)
	for i := range 100 {
		r.account(r.Shared(&core.IamAuthenticator{ApiKey: fmt.Sprint("secret-", i), URL: "http://127.0.0.1:1"}).Name(), now)
	}
	if len(r.accounts) != 100 || strings.Contains(fmt.Sprint(r.accounts), "secret") {
		t.Errorf("got the accounts %q", fmt.Sprint(r.accounts))
	}
	r.account("with a token", now).token.expiry = now.Add(time.Hour)
	if r.account("new", now.Add(2*idleLife)); len(r.accounts) != 2 {
		t.Errorf("%d accounts are left, want 2", len(r.accounts))
	}
}
