package connection

import (
	"context"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"runtime"
	"syscall"
	"testing"

	"github.com/IBM/go-sdk-core/v5/core"
)

func sdkTransport(change func(*http.Transport)) *http.Transport {
	t := core.DefaultHTTPClient().Transport.(*http.Transport)
	change(t)
	return t
}

func TestOnlyAnUntouchedTransportIsTheCommonWay(t *testing.T) {
	ways := New(nil)
	if name := ways.Of(sdkTransport(func(*http.Transport) {})).Name; name != "" {
		t.Errorf("the SDK's own transport is named %q", name)
	}
	for what, change := range map[string]func(*http.Transport){
		"no verification": func(t *http.Transport) { t.TLSClientConfig.InsecureSkipVerify = true },
		"an authority":    func(t *http.Transport) { t.TLSClientConfig.RootCAs = x509.NewCertPool() },
		"a server name":   func(t *http.Transport) { t.TLSClientConfig.ServerName = "private.test" },
		"a proxy":         func(t *http.Transport) { t.Proxy = http.ProxyURL(&url.URL{}) },
		"a timeout":       func(t *http.Transport) { t.ResponseHeaderTimeout = 1 },
		"a dialer": func(t *http.Transport) {
			t.DialContext = func(context.Context, string, string) (net.Conn, error) { return nil, net.ErrClosed }
		},
	} {
		own := sdkTransport(change)
		if way := ways.Of(own); way.Base != own || way.Name == "" || way.Name != ways.Of(own).Name {
			t.Errorf("with %s, got %+v", what, way)
		}
	}
}

func TestTheCommonWayDialsAsTheServiceWould(t *testing.T) {
	api := httptest.NewServer(http.NotFoundHandler())
	defer api.Close()
	common, refusal := sdkTransport(func(*http.Transport) {}), errors.New("not through this dialer")
	UseServiceDialers(common)
	way := New(common).Of(sdkTransport(func(t *http.Transport) {
		t.DialContext = (&net.Dialer{Control: func(string, string, syscall.RawConn) error { return refusal }}).DialContext
	}))
	resp, err := (&http.Client{Transport: way.Base}).Get(api.URL)
	if err == nil {
		_ = resp.Body.Close()
	}
	if !errors.Is(err, refusal) {
		t.Errorf("got %v", err)
	}
}

type (
	wrapper struct {
		http.RoundTripper
		retries int
	}
	function func(*http.Request) (*http.Response, error)
)

func (f function) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func TestOnlyEqualTransportsShareAName(t *testing.T) {
	ways, a, b, seen := New(nil), &http.Transport{}, &http.Transport{}, map[string]bool{}
	for i, transport := range []http.RoundTripper{
		a, b, nil, wrapper{a, 0}, wrapper{a, 1}, wrapper{b, 0}, &wrapper{a, 0}, function(a.RoundTrip), function(b.RoundTrip),
	} {
		name := ways.Of(transport).Name
		if _, isFunc := transport.(function); seen[name] || (ways.Of(transport).Name == name) == isFunc {
			t.Errorf("transport %d is named %q", i, name)
		}
		seen[name] = true
	}
}

func TestACollectedTransportIsForgottenAndItsNameNotUsedAgain(t *testing.T) {
	ways, seen := New(nil), map[string]bool{}
	for i := range 1000 {
		if seen[ways.Of(&wrapper{}).Name] = true; i%100 == 0 {
			runtime.GC()
		}
	}
	if len(seen) != 1000 || len(ways.names.serials) > 500 {
		t.Errorf("got %d names, and %d are remembered", len(seen), len(ways.names.serials))
	}
}
