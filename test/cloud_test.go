package test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/IBM/go-sdk-core/v5/core"

	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/messages"
)

// All of these are reached in memory.
const (
	iamURL     = "http://127.0.0.1:1"
	vpcURL     = "http://127.0.0.1:2/v1"
	catalogURL = "http://127.0.0.1:3/api/v1"
	apiKey     = "secret-api-key"
	vpcQuery   = "?generation=2&version=2026-08-18"
)

// cloud is a simulator with a Client in front of it.
type cloud struct {
	*world
	sim    *ibmsim.Sim
	client *ibmexec.Client
	auth   *core.IamAuthenticator
	http   *http.Client // through the Client's transport
}

func (w *world) cloud(simCfg ibmsim.Config, cfg ibmexec.Config) *cloud {
	simCfg.APIKey = apiKey
	c := &cloud{world: w, sim: must(ibmsim.New(simCfg))}
	cfg.VPCURL, cfg.CatalogURL = vpcURL, catalogURL
	if cfg.Base == nil {
		cfg.Base = c.sim.Transport()
	}
	if cfg.Authenticator == nil && !simCfg.NoAuth {
		c.auth = c.authenticator(apiKey)
		cfg.Authenticator = c.auth
	}
	c.client = must(ibmexec.New(w.sys, cfg))
	c.http = &http.Client{Transport: c.client.Transport()}
	return c
}

func (c *cloud) authenticator(key string) *core.IamAuthenticator {
	return &core.IamAuthenticator{ApiKey: key, URL: iamURL, Client: &http.Client{Transport: c.sim.Transport()}}
}

type (
	prototype struct {
		Name string `json:"name,omitempty"`
		Zone named  `json:"zone"`
	}
	named struct {
		Name string `json:"name"`
	}
)

func node(i int) prototype {
	return prototype{fmt.Sprintf("node-%d", i), named{fmt.Sprintf("us-south-%d", 1+i%3)}}
}

func (c *cloud) createAll(n int) []*messages.Future[*ibmexec.Instance] {
	futures := make([]*messages.Future[*ibmexec.Instance], n)
	for i := range futures {
		futures[i] = c.client.CreateInstance(c.Context(), node(i))
	}
	return futures
}

// response is one that has been read.
type response struct {
	status int
	header http.Header
	body   string
	err    error
}

// newRequest takes headers as pairs of a key and a value.
func newRequest(ctx context.Context, method, url, body string, headers ...string) *http.Request {
	req := must(http.NewRequestWithContext(ctx, method, url, strings.NewReader(body)))
	if method == http.MethodPatch {
		req.Header.Set("Content-Type", "application/merge-patch+json")
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header[headers[i]] = []string{headers[i+1]}
	}
	return req
}

func roundTrip(transport http.RoundTripper, req *http.Request) response {
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return response{err: err}
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	return response{resp.StatusCode, resp.Header, string(body), err}
}

// call makes a VPC call through the transport.
func (c *cloud) call(method, path, body string, headers ...string) response {
	return roundTrip(c.http.Transport, newRequest(c.Context(), method, vpcURL+path+vpcQuery, body, headers...))
}

// direct makes one behind the Client's back. It needs NoAuth.
func (c *cloud) direct(method, path, body string) response {
	return roundTrip(c.sim.Transport(), newRequest(c.Context(), method, vpcURL+path+vpcQuery, body))
}

// async runs fn beside the test.
func async[T any](fn func() T) *messages.Future[T] {
	promise := new(messages.Promise[T])
	go func() { promise.Resolve(fn(), nil) }()
	return promise.Future()
}

// onFirst gives a fault to the first n API calls with that method.
func onFirst(n int64, method string, fault ibmsim.Fault) func(*http.Request) ibmsim.Fault {
	var seen atomic.Int64
	return func(r *http.Request) ibmsim.Fault {
		if r.Method == method && !isTokenCall(r) && seen.Add(1) <= n {
			return fault
		}
		return ibmsim.Fault{}
	}
}

func isTokenCall(r *http.Request) bool { return r.URL.Path == "/identity/token" }

// server is an API of the test's own making.
type server func(*http.Request) (*http.Response, error)

func (s server) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.Body != nil {
		defer func() { _ = r.Body.Close() }()
	}
	return s(r)
}

// respond takes headers as pairs of a key and a value.
func respond(status int, body string, headers ...string) (*http.Response, error) {
	resp := &http.Response{StatusCode: status, Header: http.Header{}, Body: io.NopCloser(strings.NewReader(body)), ContentLength: -1}
	for i := 0; i < len(headers); i += 2 {
		resp.Header.Set(headers[i], headers[i+1])
	}
	return resp, nil
}

// before is a Client, with no Authenticator, in front of s.
func (w *world) before(s server) *cloud {
	return w.cloud(ibmsim.Config{NoAuth: true}, ibmexec.Config{Base: s})
}
