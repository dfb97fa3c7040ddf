package ibmexec_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"

	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/messages"
)

const tokenPath = "/identity/token"

func TestOnlyEqualCredentialsShareAToken(t *testing.T) {
	file := filepath.Join(t.TempDir(), "token")
	want(t, "writing", os.WriteFile(file, []byte("a container's token"), 0o600), nil)
	assume := func(key, profile string) core.Authenticator {
		return must(core.NewIamAssumeAuthenticatorBuilder().SetApiKey(key).SetIAMProfileID(profile).SetURL(iamURL).Build())
	}
	all := func() []core.Authenticator {
		return []core.Authenticator{
			iam("a"), iam("b"),
			&core.IamAuthenticator{ApiKey: "a", URL: managerURL},
			&core.IamAuthenticator{ApiKey: "a", URL: iamURL, Scope: "s"},
			&core.IamAuthenticator{ApiKey: "a", URL: iamURL, ClientId: "c", ClientSecret: "s"},
			&core.IamAuthenticator{ApiKey: "a", URL: iamURL, Headers: map[string]string{"Account": "1"}},
			&core.ContainerAuthenticator{CRTokenFilename: file, IAMProfileID: "p", URL: iamURL},
			&core.ContainerAuthenticator{CRTokenFilename: file, IAMProfileID: "q", URL: iamURL},
			assume("a", "p"), assume("a", "q"), assume("b", "p"),
		}
	}
	inCloud(t, ibmsim.Config{}, ibmexec.Config{}, func(c *cloud) {
		var issued atomic.Int64
		c.intercept = func(r *http.Request) *http.Response {
			if r.URL.Path == tokenPath {
				return respond(http.StatusOK, fmt.Sprintf(`{"access_token":"t%d","expires_in":3600,"expiration":%d}`, issued.Add(1), time.Now().Unix()+3600))
			}
			return respond(http.StatusOK, `{"name":"`+r.Header.Get("Authorization")+`"}`)
		}
		seen, twins := map[string]bool{"": true}, all()
		for i, authenticator := range all() {
			token := c.attach(vpcURL, authenticator).get("/echo").Name
			want(t, fmt.Sprint("authenticator ", i, " has another's token"), seen[token], false)
			want(t, fmt.Sprint("the twin of authenticator ", i), c.attach(catalogURL, twins[i]).get("/echo").Name, token)
			seen[token] = true
		}
	})
}

func TestATokenIsReplacedBeforeItExpiresWithoutDelayingACall(t *testing.T) {
	for _, skew := range []time.Duration{0, -2 * time.Hour, 2 * time.Hour} {
		inCloud(t, ibmsim.Config{ClockSkew: skew, Latencies: map[string]time.Duration{"get_token": 5 * time.Second}}, ibmexec.Config{}, func(c *cloud) {
			c.attach(vpcURL, iam(vpcKey)).get("/instances")
			for range 30 {
				time.Sleep(5 * time.Minute)
				start := time.Now()
				want(t, "error", c.attach(vpcURL, iam(vpcKey)).get("/instances").err, nil)
				want(t, "time", time.Since(start), 0)
			}
			time.Sleep(time.Minute)
			want(t, "token calls in two and a half hours", c.sim.Stats().TokenCalls, 4)
		})
	}
}

func TestAnAttachedCallThatWaitedOrWasRejectedGetsANewToken(t *testing.T) {
	inCloud(t, ibmsim.Config{TokenLifetime: time.Minute, Limit: ibmsim.Limit{Rate: 0.005}}, ibmexec.Config{}, func(c *cloud) {
		together(2, func(i int) { want(t, "error", c.attach(vpcURL, iam(vpcKey)).create(fmt.Sprint("n", i)).err, nil) })
		want(t, "401s", tally(c.drain())["create_instance 401"], 0)
	})
	inCloud(t, ibmsim.Config{Latency: 100 * ms}, ibmexec.Config{}, func(c *cloud) {
		c.attach(vpcURL, iam(vpcKey)).get("/instances")
		c.sim.ExpireTokens()
		together(20, func(i int) { want(t, "error", c.attach(vpcURL, iam(vpcKey)).create(fmt.Sprint("n", i)).err, nil) })
		want(t, "token calls", c.sim.Stats().TokenCalls, 2)
	})
}

func TestAYoungTokenIsReplacedTooButNotWithoutEnd(t *testing.T) {
	for _, attached := range []bool{true, false} {
		own := iam(vpcKey)
		inCloud(t, ibmsim.Config{}, ibmexec.Config{Authenticator: own}, func(c *cloud) {
			own.Client = &http.Client{Transport: c}
			create := func(i int) error { return errorOf(c, c.client.CreateInstance(c.Context(), node(fmt.Sprint("n", i)))) }
			if attached {
				create = func(i int) error { return c.attach(vpcURL, iam(vpcKey)).create(fmt.Sprint("n", i)).err }
			}
			for i := range 20 {
				want(t, fmt.Sprint("create ", i, " succeeds"), create(i) == nil, i < 4)
				c.sim.ExpireTokens()
			}
			want(t, "token calls", c.sim.Stats().TokenCalls, 4)
		})
	}
}

func TestAnAPIThatRejectsATokenTakesItFromNoOtherService(t *testing.T) {
	inCloud(t, ibmsim.Config{}, ibmexec.Config{}, func(c *cloud) {
		healthy := c.attach(vpcURL, iam(vpcKey))
		healthy.get("/instances")
		c.intercept = func(r *http.Request) *http.Response {
			return map[string]*http.Response{tokenPath: respond(503, ""), "/v2/strict": respond(401, "")}[r.URL.Path]
		}
		want(t, "it fails", c.attach(managerURL, iam(vpcKey)).get("/v2/strict").err != nil, true)
		want(t, "the other service", healthy.get("/instances").err, nil)
	})
}

func TestAnAPIThatRejectsEveryTokenUsesUpNoOthersRenewals(t *testing.T) {
	for _, attached := range []bool{true, false} {
		own := iam(vpcKey)
		inCloud(t, ibmsim.Config{}, ibmexec.Config{Authenticator: own}, func(c *cloud) {
			own.Client = &http.Client{Transport: c}
			c.intercept = func(r *http.Request) *http.Response {
				return map[string]*http.Response{"/api/v1/entry/pricing": respond(401, "")}[r.URL.Path]
			}
			price := func() error { return errorOf(c, c.client.GetPricing(c.Context(), "entry", "")) }
			create := func() error { return errorOf(c, c.client.CreateInstance(c.Context(), node("a"))) }
			if attached {
				price = func() error { return c.attach(catalogURL, iam(vpcKey)).get("/entry/pricing").err }
				create = func() error { return c.attach(vpcURL, iam(vpcKey)).create("a").err }
			}
			for range 10 {
				want(t, "the price fails", price() != nil, true)
			}
			want(t, "token calls", c.sim.Stats().TokenCalls, 4)
			c.sim.ExpireTokens()
			want(t, "a create with a revoked token", create(), nil)
		})
	}
}

func TestAResponseOfIAMThatHoldsNoTokenIsAskedForAgain(t *testing.T) {
	for _, body := range []string{`{"access_token":"cut of`, ``, `<html>`, `{"expires_in":3600}`, `{"access_token":"a\nb","expires_in":3600}`} {
		for _, attached := range []bool{true, false} {
			own := iam(vpcKey)
			inCloud(t, ibmsim.Config{}, ibmexec.Config{Authenticator: own}, func(c *cloud) {
				own.Client = &http.Client{Transport: c}
				list := func() error { return c.attach(vpcURL, iam(vpcKey)).get("/instances").err }
				if !attached {
					list = func() error { _, err := c.client.GetPricing(c.Context(), "entry", "").Await(c.Context()); return err }
				}
				var asked atomic.Int64
				var rejected string
				c.intercept = func(r *http.Request) *http.Response {
					switch token := r.Header.Get("Authorization"); {
					case r.URL.Path == tokenPath && asked.Add(1) == 2:
						return respond(http.StatusOK, body)
					case r.URL.Path == tokenPath:
					case !strings.HasPrefix(token, "Bearer token-"):
						t.Errorf("after %q, a call has the token %q", body, token)
					case rejected == "" || rejected == token:
						rejected = token
						return respond(http.StatusUnauthorized, "")
					}
					return nil
				}
				want(t, "error", list(), nil)
				want(t, "token calls", asked.Load(), 3)
			})
		}
	}
}

func TestNoCallFailsForAnOutageOfIAMThatHasEnded(t *testing.T) {
	inCloud(t, ibmsim.Config{}, ibmexec.Config{}, func(c *cloud) {
		var asked atomic.Int64
		end := time.Now().Add(time.Minute)
		c.intercept = func(r *http.Request) *http.Response {
			if r.URL.Path == tokenPath && time.Now().Before(end) {
				asked.Add(1)
				return respond(http.StatusServiceUnavailable, "")
			}
			return nil
		}
		together(130, func(i int) {
			time.Sleep(time.Duration(i) * 500 * ms)
			start := time.Now()
			got := c.attach(vpcURL, iam(vpcKey)).get("/instances")
			if got.err != nil && (!start.Before(end) || got.status != http.StatusServiceUnavailable) || time.Since(start) > 5*time.Second {
				t.Errorf("call %d got %d, %v after %v", i, got.status, got.err, time.Since(start))
			}
		})
		want(t, "IAM was spared", asked.Load() < 40, true)
	})
}

func TestARefusalOfIAMReachesTheCallerWithoutTheKey(t *testing.T) {
	inCloud(t, ibmsim.Config{}, ibmexec.Config{}, func(c *cloud) {
		var asked atomic.Int64
		c.intercept = func(*http.Request) *http.Response {
			asked.Add(1)
			return respond(http.StatusBadRequest, `{"errorCode":"BXNIM0415E","errorMessage":"key `+vpcKey+` not found"}`)
		}
		together(20, func(int) {
			got := c.attach(vpcURL, iam(vpcKey)).get("/instances")
			want(t, "status", got.status, http.StatusBadRequest)
			wantContains(t, got.err, "IAM refused the credentials")
			want(t, "shows the key", strings.Contains(fmt.Sprintf("%v %+v", got.err, c.client), vpcKey), false)
		})
		want(t, "token calls", asked.Load(), 1)
	})
}

func TestAWaitForIAMEndsWithItsContextOrTheSystem(t *testing.T) {
	inCloud(t, ibmsim.Config{Fault: onFirst(1, http.MethodPost, tokenPath, ibmsim.Fault{Delay: time.Hour})}, ibmexec.Config{}, func(c *cloud) {
		start, s := time.Now(), c.attach(vpcURL, iam(vpcKey))
		hasty := s
		var cancel context.CancelFunc
		hasty.ctx, cancel = context.WithTimeout(c.Context(), time.Second)
		defer cancel()
		want(t, "its deadline", errors.Is(hasty.get("/instances").err, context.DeadlineExceeded), true)
		want(t, "another key", c.attach(vpcURL, iam(cloudKey)).get("/instances").err, nil)

		time.AfterFunc(time.Second, func() { _ = c.sys.Close(c.Context()) })
		for range 2 {
			want(t, "closed", errors.Is(s.get("/instances").err, messages.ErrClosed), true)
		}
		want(t, "time", time.Since(start), 2*time.Second)
	})
	inCloud(t, ibmsim.Config{}, ibmexec.Config{}, func(c *cloud) {
		c.intercept = func(*http.Request) *http.Response {
			return respond(http.StatusTooManyRequests, "", "Retry-After", "60")
		}
		start, s := time.Now(), c.attach(vpcURL, iam(vpcKey))
		var cancel context.CancelFunc
		s.ctx, cancel = context.WithTimeout(c.Context(), 10*time.Second)
		defer cancel()
		want(t, "a wait that it cannot outlast", s.get("/instances").status, http.StatusTooManyRequests)
		want(t, "time", time.Since(start), 0)
	})
}

// custom is an authenticator whose credentials Sluice cannot read.
type custom struct{ core.Authenticator }

func TestAnyAuthenticatorHasAThrottleOfIAMWaitedOut(t *testing.T) {
	inCloud(t, ibmsim.Config{IAMLimit: ibmsim.Limit{Rate: 0.1}}, ibmexec.Config{}, func(c *cloud) {
		inner := &core.IamAuthenticator{ApiKey: vpcKey, URL: iamURL, Client: &http.Client{Transport: c}}
		must(inner.RequestToken()) // takes the last one
		s := c.attach(vpcURL, custom{inner})
		together(20, func(int) { want(t, "error", s.get("/instances").err, nil) })
		want(t, "token calls", c.sim.Stats().TokenCalls, 3)

		crashing := c.attach(vpcURL, custom{&crasher{}})
		wantContains(t, crashing.get("/instances").err, "boom")
	})
}

type crasher struct{ core.NoAuthAuthenticator }

func (*crasher) Authenticate(*http.Request) error { panic("boom") }
