package wire

import (
	"cmp"
	"crypto/tls"
	"net"
	"net/http"
	"reflect"
	"time"
)

const (
	// An HTTP/2 connection that has been silent for pingAfter is pinged, and is
	// dropped if pingTimeout passes without an answer. Together they are shorter
	// than the default AttemptTimeout, so the first retry is on a new connection.
	pingAfter   = 15 * time.Second
	pingTimeout = 10 * time.Second

	// defaultInFlight is that of supervisor.QuotaConfig.
	defaultInFlight = 100
	// idleHosts is how many hosts can keep all their connections when idle.
	idleHosts = 10
)

// NewBase returns the default Base. It keeps a connection alive for each of the
// calls that may be in flight to a host, where 0 means the default.
func NewBase(inFlight int) *http.Transport {
	inFlight = cmp.Or(inFlight, defaultInFlight)
	return &http.Transport{
		Proxy:                 http.ProxyFromEnvironment,
		DialContext:           (&net.Dialer{Timeout: 10 * time.Second, KeepAlive: 30 * time.Second}).DialContext,
		ForceAttemptHTTP2:     true,
		HTTP2:                 &http.HTTP2Config{SendPingTimeout: pingAfter, PingTimeout: pingTimeout},
		TLSClientConfig:       &tls.Config{MinVersion: tls.VersionTLS12},
		TLSHandshakeTimeout:   10 * time.Second,
		ExpectContinueTimeout: time.Second,
		IdleConnTimeout:       90 * time.Second,
		MaxIdleConnsPerHost:   inFlight,
		MaxIdleConns:          max(inFlight, inFlight*idleHosts),
	}
}

func isNilPointer(base http.RoundTripper) bool {
	v := reflect.ValueOf(base)
	return v.Kind() == reflect.Pointer && v.IsNil()
}
