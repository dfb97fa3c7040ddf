// Package connection says how the calls of an attached service reach its API, and
// which services reach it in the same way, so that they may share an answer.
package connection

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"reflect"
	"sync"

	"github.com/IBM/go-sdk-core/v5/core"
)

// Way is how a service's calls are sent.
type Way struct {
	Base http.RoundTripper
	// Name is equal for services whose calls are sent alike. It is "" for the
	// common way.
	Name string
}

// Ways hands out a Way for each transport. It keeps none of them alive.
type Ways struct {
	common http.RoundTripper
	names  names
}

// New returns Ways under which a service that still has the transport that the SDK
// gave it sends through common. A service that is built for one call then opens no
// connection of its own, and leaves none behind.
func New(common http.RoundTripper) *Ways { return &Ways{common: common} }

// Of returns the way of a service whose client has that transport.
func (w *Ways) Of(transport http.RoundTripper) Way {
	if transport == nil {
		transport = http.DefaultTransport
	}
	if t, ok := transport.(*http.Transport); ok && t != nil && isStock(t) {
		return Way{Base: dialing{w.common, t.DialContext}}
	}
	return Way{Base: transport, Name: w.names.of(transport)}
}

var stock = sync.OnceValue(func() *http.Transport {
	t, _ := core.DefaultHTTPClient().Transport.(*http.Transport)
	return t.Clone()
})

// isStock reports whether t is as the SDK makes it. It looks at a clone, as a
// transport writes to its own fields on first use.
func isStock(t *http.Transport) bool {
	t = t.Clone()
	return t.TLSClientConfig != nil && sameSettings(t, stock()) && sameSettings(t.TLSClientConfig, stock().TLSClientConfig)
}

// sameSettings compares exported fields, and functions by their code. It leaves
// out the TLS configuration.
func sameSettings[T any](a, b *T) bool {
	for field, got := range reflect.ValueOf(a).Elem().Fields() {
		want := reflect.ValueOf(b).Elem().FieldByIndex(field.Index)
		switch {
		case !field.IsExported() || field.Type == reflect.TypeFor[*tls.Config]():
		case got.Kind() == reflect.Func:
			if got.Pointer() != want.Pointer() {
				return false
			}
		case !reflect.DeepEqual(got.Interface(), want.Interface()):
			return false
		}
	}
	return true
}

type (
	dialFunc func(ctx context.Context, network, address string) (net.Conn, error)
	dialKey  struct{}
)

// dialing offers base the service's own dialer. One net.Dialer cannot be told from
// another, and this one may have a resolver for a private endpoint.
type dialing struct {
	base http.RoundTripper
	dial dialFunc
}

func (d dialing) RoundTrip(req *http.Request) (*http.Response, error) {
	return d.base.RoundTrip(req.WithContext(context.WithValue(req.Context(), dialKey{}, d.dial)))
}

// UseServiceDialers makes t open a connection for a service with that service's
// dialer.
func UseServiceDialers(t *http.Transport) {
	own := t.DialContext
	t.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		if dial, ok := ctx.Value(dialKey{}).(dialFunc); ok {
			return dial(ctx, network, address)
		}
		return own(ctx, network, address)
	}
}
