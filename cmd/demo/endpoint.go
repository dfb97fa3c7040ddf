package main

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

// network gives a simulator a new address, and returns the way there. Tests in
// virtual time have one without sockets.
type network func(s *session, sim *ibmsim.Sim) (url string, transport http.RoundTripper, err error)

// loopback is the demo's network.
func loopback(s *session, sim *ibmsim.Sim) (string, http.RoundTripper, error) {
	url, stop, err := serve("127.0.0.1:0", sim)
	if err != nil {
		return "", nil, err
	}
	s.atEnd(stop)
	return url, loopbackTransport(s), nil
}

func loopbackTransport(s *session) http.RoundTripper {
	dialer := &net.Dialer{Control: func(_, address string, _ syscall.RawConn) error {
		if target, err := netip.ParseAddrPort(address); err != nil || !target.Addr().IsLoopback() {
			return errNotLoopback // reached only by a redirect, or an odd "localhost"
		}
		return nil
	}}
	transport := &http.Transport{DialContext: dialer.DialContext, MaxIdleConnsPerHost: 1000}
	s.atEnd(transport.CloseIdleConnections)
	return transport
}

// endpoint is the way to one simulator. It counts the calls to the API, which
// so are measured the same way for every strategy, wherever the simulator runs.
type endpoint struct {
	url              string
	transport        http.RoundTripper
	calls, throttled atomic.Int64
}

// signIn gets a first token, which shows that a simulator is there and keeps
// IAM out of the timings.
func (e *endpoint) signIn() (*core.IamAuthenticator, error) {
	auth := &core.IamAuthenticator{ApiKey: "demo", URL: e.url, Client: &http.Client{Transport: e.transport, Timeout: 10 * time.Second}}
	if _, err := auth.GetToken(); err != nil {
		return nil, fmt.Errorf("no simulator answers at %s: %w", e.url, err)
	}
	return auth, nil
}

func (e *endpoint) vpcURL() string     { return e.url + "/v1" }
func (e *endpoint) catalogURL() string { return e.url + "/api/v1" }

func (e *endpoint) RoundTrip(req *http.Request) (*http.Response, error) {
	e.calls.Add(1)
	resp, err := e.transport.RoundTrip(req)
	if err == nil && isRefusal(resp.StatusCode, resp.Header) {
		e.throttled.Add(1)
	}
	return resp, err
}

var errNotLoopback = errors.New("the demo sends writes to loopback only")

func checkLoopbackURL(raw string) error {
	u, err := url.Parse(raw)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || u.RawQuery != "" {
		return errors.New("--url must look like http://127.0.0.1:8080")
	}
	if ip, err := netip.ParseAddr(u.Hostname()); u.Hostname() != "localhost" && (err != nil || !ip.IsLoopback()) {
		return fmt.Errorf("--url names the host %q, but %w", u.Hostname(), errNotLoopback)
	}
	return nil
}
