package test

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/supervisor"
)

func TestAThrottleFromIAMIsItsOwn(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.cloud(ibmsim.Config{Latency: 100 * ms, IAMLimit: ibmsim.Limit{Rate: 0.1}}, ibmexec.Config{})
		must(c.authenticator(apiKey).RequestToken()) // somebody else takes the last one
		wantSuccess(w, c.createAll(50)...)
		want(w, "token calls", c.sim.Stats().TokenCalls, 3)
		wantBetween(w, "time", w.elapsed(), 10*time.Second, 14*time.Second)
		want(w, "the VPC's quota", c.client.Quotas()[0], supervisor.Snapshot{Name: "127.0.0.1:2"})
	})
}

func TestBadCredentialsFailWithoutShowingThem(t *testing.T) {
	var logs bytes.Buffer
	inWorldWith(t, actors.Config{Logger: slog.New(slog.NewTextHandler(&logs, nil))}, func(w *world) {
		var calls atomic.Int64
		iam := server(func(*http.Request) (*http.Response, error) {
			calls.Add(1)
			return respond(http.StatusBadRequest, `{"errorCode":"BXNIM0415E","errorMessage":"key `+apiKey+` not found"}`, "Content-Type", "application/json")
		})
		c := w.cloud(ibmsim.Config{}, ibmexec.Config{
			Authenticator: &core.IamAuthenticator{ApiKey: apiKey, URL: iamURL, Client: &http.Client{Transport: iam}},
		})
		for _, result := range awaitAll(c.createAll(20)) {
			failure := wantAs[*ibmexec.Error](w, result.Err)
			want(w, "IAM and its code", fmt.Sprint(failure.IAM, failure.Code), "trueBXNIM0415E")
			want(w, "text", result.Err.Error(), "ibmexec: IAM refused the credentials")
		}
		wantBetween(w, "token calls", int(calls.Load()), 1, 3)
		want(w, "API calls", c.sim.Stats().Calls, 0)
		want(w, "key in the log", strings.Contains(logs.String(), apiKey), false)
	})
}

func TestARequestThatWaitedGetsAFreshToken(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.cloud(ibmsim.Config{TokenLifetime: time.Minute, Limit: ibmsim.Limit{Rate: 0.005}}, ibmexec.Config{})
		stale := "Bearer " + must(c.authenticator(apiKey).GetToken())
		for range 2 {
			want(w, "status", c.call(http.MethodGet, "/instances", "", "Authorization", stale).status, http.StatusOK)
		}
		wantBetween(w, "time", w.elapsed(), 200*time.Second, 250*time.Second)
	})
}

func TestATokenThatTheAPIRejectsIsRenewed(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.cloud(ibmsim.Config{Latency: 100 * ms, Limit: ibmsim.Limit{Rate: 10}}, ibmexec.Config{})
		futures := c.createAll(500)
		for range 2 {
			pass(15 * time.Second)
			c.sim.ExpireTokens()
		}
		wantSuccess(w, futures...)
		want(w, "token calls", c.sim.Stats().TokenCalls, 3)
	})
}

func TestAnAPIThatRejectsEveryTokenIsNotAskedForEver(t *testing.T) {
	for _, latency := range []time.Duration{0, 15 * time.Second} {
		inWorld(t, func(w *world) {
			var j journal
			c := w.cloud(ibmsim.Config{}, ibmexec.Config{Base: server(func(*http.Request) (*http.Response, error) {
				j.add()
				time.Sleep(latency)
				return respond(http.StatusUnauthorized, "")
			})})
			want(w, "status", c.call(http.MethodGet, "/instances", "").status, http.StatusUnauthorized)
			wantBetween(w, "calls", j.count(), 2, 3)
		})
	}
}

func TestTokensGoOnlyToTheConfiguredHosts(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.cloud(ibmsim.Config{}, ibmexec.Config{Base: server(func(r *http.Request) (*http.Response, error) {
			return respond(http.StatusOK, r.Header.Get("Authorization"))
		})})
		for url, token := range map[string]string{
			vpcURL: "Bearer token-1", catalogURL: "Bearer token-1",
			"http://127.0.0.1:9/v1": "mine", "https://127.0.0.1:2/v1": "mine",
		} {
			want(w, url, roundTrip(c.http.Transport, newRequest(w.Context(), http.MethodGet, url, "", "authorization", "mine")).body, token)
		}
	})
}

func TestAnAuthenticatorCanUseTheTransportItself(t *testing.T) {
	inWorld(t, func(w *world) {
		auth := &core.IamAuthenticator{ApiKey: apiKey, URL: strings.TrimSuffix(vpcURL, "/v1")}
		c := w.cloud(ibmsim.Config{}, ibmexec.Config{Authenticator: auth})
		auth.Client = c.http
		wantSuccess(w, c.createAll(10)...)
		want(w, "quotas", len(c.client.Quotas()), 2)
	})
}

func TestAWaitOutlastsAnOutageOfIAM(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.cloud(ibmsim.Config{BootTime: time.Minute, Fault: func(r *http.Request) (fault ibmsim.Fault) {
			if isTokenCall(r) && w.elapsed() > 10*time.Second && w.elapsed() < 30*time.Second {
				fault.Status = http.StatusServiceUnavailable
			}
			return fault
		}}, ibmexec.Config{})
		running := c.client.WaitForInstance(w.Context(), wantSuccess(w, c.createAll(1)...)[0].ID)
		pass(15 * time.Second)
		c.sim.ExpireTokens()
		wantSuccess(w, running)
	})
}
