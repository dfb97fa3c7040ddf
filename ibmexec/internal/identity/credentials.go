package identity

import (
	"context"
	"net/http"
	"reflect"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"
)

// credentials are a copy of an authenticator's settings. The original is never
// called: IBM's authenticators write to their own fields on first use, which
// would race with reading them for the next service.
type credentials struct {
	// settings, when printed, tell one identity from another. They hold the key.
	settings any
	// client is the authenticator's own, or nil.
	client *http.Client
	// Without a client, insecure turns the check of IAM's certificate off, and
	// local keeps the request away from the Client's transport.
	insecure, local bool
	// build returns an authenticator that sends through the given client.
	build func(*http.Client) (tokenRequester, error)
}

// credentialsOf reads an authenticator that gets its tokens from IAM. It fails
// for one with only a refresh token, which each use replaces.
func credentialsOf(authenticator core.Authenticator) (c credentials, ok bool) {
	switch a := authenticator.(type) {
	case *core.IamAuthenticator:
		if a.ApiKey == "" {
			return c, false
		}
		c = copyCredentials(a)
		c.client, c.insecure = a.Client, a.DisableSSLVerification
	case *core.ContainerAuthenticator:
		c = copyCredentials(a)
		c.client, c.insecure = a.Client, a.DisableSSLVerification
	case *core.VpcInstanceAuthenticator:
		c = copyCredentials(a)
		c.client, c.local = a.Client, true
	case *core.IamAssumeAuthenticator:
		builder := a.NewBuilder()
		c.client, c.insecure = builder.Client, builder.DisableSSLVerification
		c.settings = a.NewBuilder().SetClient(nil)
		template, err := builder.Build()
		c.build = func(client *http.Client) (tokenRequester, error) {
			return template.NewBuilder().SetClient(client).Build()
		}
		return c, err == nil
	default:
		return c, false
	}
	return c, true
}

// copyCredentials uses reflection, so that a setting which a later SDK adds is
// neither dropped nor shared across.
func copyCredentials[T any, A interface {
	*T
	tokenRequester
}](authenticator A) credentials {
	settings := copySettings[T](authenticator)
	return credentials{settings: settings, build: func(client *http.Client) (tokenRequester, error) {
		built := copySettings(settings)
		reflect.ValueOf(built).Elem().FieldByName("Client").Set(reflect.ValueOf(client))
		return A(built), nil
	}}
}

// copySettings copies the exported fields, but for the client and the refresh
// token, which the SDK fills in by itself.
func copySettings[T any](from *T) *T {
	to := new(T)
	for field, value := range reflect.ValueOf(from).Elem().Fields() {
		if field.IsExported() && field.Name != "Client" && field.Name != "RefreshToken" {
			reflect.ValueOf(to).Elem().FieldByIndex(field.Index).Set(value)
		}
	}
	return to
}

// requestTimeout is the one that IBM's authenticators give their own clients.
const requestTimeout = 30 * time.Second

// request asks IAM for a token, through base unless the credentials say how. It
// ends with ctx.
func (c credentials) request(ctx context.Context, base http.RoundTripper) (token, error) {
	client := http.Client{Transport: base}
	if c.client != nil {
		client = *c.client
	} else if c.insecure || c.local {
		sdk := core.BaseService{Client: core.DefaultHTTPClient()}
		if c.insecure {
			sdk.DisableSSLVerification()
		}
		defer sdk.Client.CloseIdleConnections()
		client = *sdk.Client
	}
	if client.Transport == nil {
		client.Transport = http.DefaultTransport
	}
	if client.Timeout <= 0 {
		client.Timeout = requestTimeout
	}
	ctx, cancel := context.WithTimeout(ctx, client.Timeout)
	defer cancel()
	client.Transport, client.Timeout = withContext{ctx, client.Transport}, 0

	requester, err := c.build(&client)
	if err != nil {
		return token{}, err
	}
	return requestToken(requester)
}

// withContext gives a context to requests that the SDK makes without one.
type withContext struct {
	ctx  context.Context
	base http.RoundTripper
}

func (w withContext) RoundTrip(req *http.Request) (*http.Response, error) {
	return w.base.RoundTrip(req.WithContext(w.ctx))
}
