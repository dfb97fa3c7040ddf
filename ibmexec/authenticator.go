package ibmexec

import (
	"context"
	"net/http"

	"github.com/IBM/go-sdk-core/v5/core"

	"github.com/sluice-actors/sluice/ibmexec/internal/identity"
)

// authenticator stands in for that of an attached service. The SDK calls it before
// any transport, so this is where IAM is waited for.
type authenticator struct {
	original core.Authenticator
	source   identity.Source
	life     context.Context // of the Client
}

// wrapAuthenticator also returns the signer of credentials that can be shared.
func (c *Client) wrapAuthenticator(original core.Authenticator) (core.Authenticator, *identity.Shared) {
	if wrapped, ok := original.(*authenticator); ok {
		original = wrapped.original
	}
	if needsNoToken(original) {
		return original, nil
	}
	if shared := c.identities.Shared(original); shared != nil {
		return &authenticator{original, shared, c.life}, shared
	}
	return &authenticator{original, identity.NewPrivate(original), c.life}, nil
}

func needsNoToken(a core.Authenticator) bool {
	switch a.(type) {
	case *core.NoAuthAuthenticator, *core.BasicAuthenticator, *core.BearerTokenAuthenticator:
		return true
	}
	return false
}

func (a *authenticator) isShared() bool {
	_, ok := a.source.(*identity.Shared)
	return ok
}

func (a *authenticator) AuthenticationType() string { return a.original.AuthenticationType() }

// Validate has nothing to check, as Attach has.
func (a *authenticator) Validate() error { return nil }

func (a *authenticator) Authenticate(req *http.Request) error {
	if a.life.Err() != nil {
		return asSDKError(&identity.Failure{Err: context.Cause(a.life)})
	}
	ctx, cancel := context.WithCancelCause(req.Context())
	defer cancel(nil)
	defer context.AfterFunc(a.life, func() { cancel(context.Cause(a.life)) })()

	var signed *http.Request
	if failure := identity.Await(ctx, func() (failure *identity.Failure) {
		signed, failure = a.source.Sign(ctx, req)
		return failure
	}); failure != nil {
		return asSDKError(failure)
	}
	*req = *signed.WithContext(req.Context())
	return nil
}

// asSDKError returns an error of the type that IBM's authenticators would, as a
// service drops the cause and the response of any other. It is made anew for each
// caller, since the SDK writes to it.
func asSDKError(failure *identity.Failure) error {
	cause, component := describeIAM(failure), core.NewProblemComponent("github.com/sluice-actors/sluice", "")
	response := identity.Response(failure.Err)
	if response == nil {
		return core.SDKErrorf(cause, cause.Error()+": "+failure.Err.Error(), "token", component)
	}
	problem := core.IBMErrorf(nil, component, cause.Error(), "token")
	return &core.AuthenticationError{
		Err: cause, HTTPProblem: &core.HTTPProblem{IBMProblem: problem, OperationID: "get_token", Response: response},
	}
}
