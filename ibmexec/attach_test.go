package ibmexec_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"runtime"
	"sync/atomic"
	"testing"
	"time"
	"weak"

	"github.com/IBM/go-sdk-core/v5/core"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

func TestEachServiceKeepsItsOwnIdentityThroughAThrottleOfIAM(t *testing.T) {
	simCfg := ibmsim.Config{Latency: 100 * ms, IAMLimit: ibmsim.Limit{Rate: 0.1}}
	inCloud(t, simCfg, ibmexec.Config{Authenticator: iam("a key for the typed methods")}, func(c *cloud) {
		must((&core.IamAuthenticator{ApiKey: vpcKey, URL: iamURL, Client: &http.Client{Transport: c}}).RequestToken()) // takes the last one
		c.drain()
		together(50, func(i int) {
			want(t, "create", c.attach(vpcURL, iam(vpcKey)).create(fmt.Sprint("node-", i)).err, nil)
			want(t, "price", c.attach(catalogURL, iam(cloudKey)).get(fmt.Sprint("/entry-", i, "/pricing")).err, nil)
		})
		tokenCalls := 0
		for _, call := range c.drain() {
			if owner := map[string]string{"create_instance": "vpc", "get_pricing": "cloud"}[call.Operation]; owner != "" {
				want(t, call.URI, call.Identity, owner)
			} else {
				tokenCalls++
			}
		}
		want(t, "token calls: a refusal and a token for each key", tokenCalls, 4)
	})
}

func TestATokenGoesOnlyWhereTheServiceWouldHaveSentIt(t *testing.T) {
	inCloud(t, ibmsim.Config{}, ibmexec.Config{Authenticator: iam(cloudKey)}, func(c *cloud) {
		c.intercept = func(r *http.Request) *http.Response {
			if to := r.URL.Query().Get("to"); to != "" {
				return respond(http.StatusTemporaryRedirect, "", "Location", to)
			} else if r.URL.Path == "/v1/echo" {
				return respond(http.StatusOK, `{"name":"`+r.Header.Get("Authorization")+`"}`)
			}
			return nil
		}
		s := c.attach(vpcURL, iam(vpcKey))
		token := s.get("/echo").Name
		want(t, "its own host", token, "Bearer token-1")
		want(t, "a redirect within it", s.get("/a?to=/v1/echo").Name, token)
		want(t, "a redirect to another", s.get("/a?to=http://127.0.0.2:2/v1/echo").Name, "")
		want(t, "a service without credentials", c.attach(vpcURL, &core.NoAuthAuthenticator{}).get("/echo").Name, "")
		want(t, "one with a token", c.attach(vpcURL, &core.BearerTokenAuthenticator{BearerToken: "mine"}).get("/echo").Name, "Bearer mine")

		resp, err := s.Client.Get(vpcURL + "/echo")
		if err != nil {
			c.Fatal(err)
		}
		defer func() { _ = resp.Body.Close() }()
		want(t, "another use of its HTTP client", string(must(io.ReadAll(resp.Body))), `{"name":""}`)
	})
}

func TestAttachTurnsTheSDKsRetriesOff(t *testing.T) {
	inCloud(t, ibmsim.Config{Fault: onFirst(1, http.MethodPost, "/instances", ibmsim.Fault{Status: 502, AfterEffect: true})}, ibmexec.Config{}, func(c *cloud) {
		s := c.attach(vpcURL, iam(vpcKey))
		s.EnableRetries(4, time.Second)
		want(t, "attaching", c.client.Attach(s.BaseService), nil)
		want(t, "status", s.do(http.MethodPost, "/instances", `{"zone":{"name":"z"}}`).status, http.StatusBadGateway)
		want(t, "instances", len(c.sim.Instances()), 1)
	})
}

type wrapper struct{ http.RoundTripper }

func TestNoCallIsPacedTwiceHoweverOftenAServiceIsAttached(t *testing.T) {
	for name, before := range map[string]func(*cloud, service){
		"attached":             func(c *cloud, s service) { _ = c.client.Attach(s.BaseService) },
		"on the transport":     func(c *cloud, s service) { s.SetHTTPClient(&http.Client{Transport: c.client.Transport()}) },
		"on a wrapper of that": func(c *cloud, s service) { s.SetHTTPClient(&http.Client{Transport: wrapper{c.client.Transport()}}) },
		"attached and wrapped": func(c *cloud, s service) {
			_ = c.client.Attach(s.BaseService)
			s.Client.Transport = wrapper{s.Client.Transport}
		},
		"attached to another Client": func(c *cloud, s service) {
			_ = must(ibmexec.New(c.sys, ibmexec.Config{Base: c})).Attach(s.BaseService)
		},
	} {
		t.Run(name, func(t *testing.T) {
			inCloud(t, ibmsim.Config{}, ibmexec.Config{Authenticator: iam(cloudKey)}, func(c *cloud) {
				c.sim.AddLoadBalancer("lb", "pool")
				s := newService(c.Context(), vpcURL, iam(vpcKey))
				before(c, s)
				want(t, "attaching", c.client.Attach(s.BaseService), nil)
				want(t, "a write that holds its balancer", s.do(http.MethodPatch, "/load_balancers/lb/pools/pool", `{"name":"a"}`).err, nil)
				want(t, "calls of batchers", c.metric("batcher_upstream_calls_total"), 1)
				want(t, "identity", c.drain()[1].Identity, "vpc")
			})
		})
	}
}

func TestAttachLeavesWhatServicesShareAlone(t *testing.T) {
	inCloud(t, ibmsim.Config{}, ibmexec.Config{}, func(c *cloud) {
		authenticator, client := iam(vpcKey), &http.Client{Transport: c.sim.Transport()}
		options := &core.ServiceOptions{URL: vpcURL, Authenticator: authenticator}
		together(20, func(int) {
			s := service{&core.BaseService{Options: options, Client: client}, c.Context()}
			want(t, "attaching", c.client.Attach(s.BaseService), nil)
			want(t, "error", s.get("/instances").err, nil)
		})
		want(t, "the client's transport", client.Transport, c.sim.Transport())
		want[core.Authenticator](t, "the options' authenticator", options.Authenticator, authenticator)
	})
}

func TestTheClientKeepsNothingOfAServiceAlive(t *testing.T) {
	inCloud(t, ibmsim.Config{}, ibmexec.Config{FreshFor: time.Hour, InstancesFreshFor: time.Hour}, func(c *cloud) {
		var (
			authenticators []weak.Pointer[core.IamAuthenticator]
			transports     []weak.Pointer[wrapper]
		)
		for i := range 20 {
			authenticator, transport := iam(vpcKey), &wrapper{c}
			s := newService(c.Context(), vpcURL, authenticator)
			s.SetHTTPClient(&http.Client{Transport: transport})
			want(t, "attaching", c.client.Attach(s.BaseService), nil)
			want(t, "error", errors.Join(s.get("/instance/profiles").err, s.get("/instances/"+s.create(fmt.Sprint("n", i)).ID).err), nil)
			authenticators, transports = append(authenticators, weak.Make(authenticator)), append(transports, weak.Make(transport))
		}
		time.Sleep(time.Minute)
		runtime.GC()
		for i := range authenticators {
			if authenticators[i].Value() != nil || transports[i].Value() != nil {
				t.Fatalf("service %d is still alive", i)
			}
		}
	})
}

func TestAttachNamesWhatIsWrongWithAService(t *testing.T) {
	inCloud(t, ibmsim.Config{}, ibmexec.Config{}, func(c *cloud) {
		with := func(a core.Authenticator) *core.BaseService {
			return &core.BaseService{Options: &core.ServiceOptions{URL: vpcURL, Authenticator: a}}
		}
		wantContains(t, c.client.Attach(nil), "nil")
		wantContains(t, c.client.Attach(&core.BaseService{}), "Options")
		wantContains(t, c.client.Attach(with(nil)), "no Authenticator")
		wantContains(t, c.client.Attach(with((*core.IamAuthenticator)(nil))), "no Authenticator")
		wantContains(t, c.client.Attach(with(iam(""))), "ApiKey")

		withoutClient := service{with(iam(vpcKey)), c.Context()}
		want(t, "attaching", c.client.Attach(withoutClient.BaseService), nil)
		want(t, "error", withoutClient.get("/instances").err, nil)
	})
}

// This one runs over real loopback TLS, with a Client that has no configuration.
func TestEachServiceKeepsItsTLSSettings(t *testing.T) {
	var conns atomic.Int64
	sim := must(ibmsim.New(ibmsim.Config{}))
	private, plain := httptest.NewUnstartedServer(sim), httptest.NewUnstartedServer(sim)
	private.Config.ErrorLog = log.New(io.Discard, "", 0)
	plain.Config.ConnContext = func(ctx context.Context, _ net.Conn) context.Context { conns.Add(1); return ctx }
	private.StartTLS()
	plain.Start()
	defer private.Close()
	defer plain.Close()
	sys := must(actors.NewSystem(actors.Config{}))
	defer func() { want(t, "closing", sys.Close(t.Context()), nil) }()
	client := must(ibmexec.New(sys, ibmexec.Config{FreshFor: time.Hour}))

	profiles := func(url string, configure func(service, *tls.Config), headers ...string) error {
		s := newService(t.Context(), url+"/v1", &core.IamAuthenticator{ApiKey: vpcKey, URL: private.URL, DisableSSLVerification: true})
		configure(s, s.Client.Transport.(*http.Transport).TLSClientConfig)
		t.Cleanup(s.Client.CloseIdleConnections)
		want(t, "attaching", client.Attach(s.BaseService), nil)
		return s.get("/instance/profiles", headers...).err
	}
	want(t, "without verification", profiles(private.URL, func(s service, _ *tls.Config) { s.DisableSSLVerification() }), nil)
	want(t, "with its own authority", profiles(private.URL, func(_ service, cfg *tls.Config) {
		cfg.RootCAs = x509.NewCertPool()
		cfg.RootCAs.AddCert(private.Certificate())
	}), nil)
	wantContains(t, profiles(private.URL, func(service, *tls.Config) {}), "certificate") // and not the others' answer

	for range 2 {
		want(t, "with the SDK's transport", profiles(plain.URL, func(service, *tls.Config) {}, "Cache-Control", "no-cache"), nil)
	}
	want(t, "connections for two such services", conns.Load(), 1)
	want(t, "calls", sim.Stats().Calls, 4)
	want(t, "token calls", sim.Stats().TokenCalls, 1)
}
