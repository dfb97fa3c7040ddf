package ibmexec

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/IBM/go-sdk-core/v5/core"
	"github.com/google/uuid"

	"github.com/sluice-actors/sluice/ibmexec/internal/payload"
	"github.com/sluice-actors/sluice/internal/wire"
	"github.com/sluice-actors/sluice/messages"
)

var errNoVPC = errors.New("ibmexec: the typed VPC methods need Config.Region or Config.VPCURL")

// ids are the parameters of a path, by their names in it.
type ids map[string]string

// vpcRequest builds a request to the VPC API. The ids are escaped.
func (c *Client) vpcRequest(method, path string, params ids, query url.Values, body []byte) (*wire.Request, error) {
	if c.vpc == nil {
		return nil, errNoVPC
	}
	for name, id := range params {
		if err := checkID(name, id); err != nil {
			return nil, err
		}
	}
	builder, err := core.NewRequestBuilder(method).ResolveRequestURL(c.cfg.VPCURL, path, params)
	if err != nil {
		return nil, fmt.Errorf("ibmexec: %w", err)
	}
	builder.AddQuery("version", c.cfg.Version).AddQuery("generation", "2")
	for key := range query {
		builder.AddQuery(key, query.Get(key))
	}
	builder.AddHeader("Accept", "application/json").AddHeader("User-Agent", "sluice").AddHeader(requestIDHeader, uuid.NewString())
	if method == http.MethodPatch {
		builder.AddHeader("Content-Type", wire.MergePatchType)
	} else if body != nil {
		builder.AddHeader("Content-Type", "application/json")
	}
	built, err := builder.Build()
	if err != nil {
		return nil, fmt.Errorf("ibmexec: %w", err)
	}
	return c.newRequest(built, body), nil
}

// newRequest makes the request of a typed method from one that an SDK has built.
func (c *Client) newRequest(built *http.Request, body []byte) *wire.Request {
	req := c.wire.NewRequest(built.Method, built.URL, wire.Canonical(built.Header), body)
	c.sign(req)
	return req
}

// checkID refuses the ids that would change the meaning of a path even escaped.
func checkID(name, id string) error {
	if id == "" || id == "." || id == ".." {
		return fmt.Errorf("ibmexec: %q is not a valid %s id", id, name)
	}
	return nil
}

// marshalObject encodes a value that must be a JSON object.
func marshalObject[T any](what string, value T) ([]byte, error) {
	body, err := json.Marshal(value)
	if err != nil {
		return nil, fmt.Errorf("ibmexec: the %s does not encode as JSON: %w", what, err)
	}
	if body[0] != '{' {
		return nil, fmt.Errorf("ibmexec: the %s must encode as a JSON object", what)
	}
	return body, nil
}

// typedRead decodes the reply in f, which was submitted with ctx, for one caller.
func typedRead[T any](ctx context.Context, f *messages.Future[*wire.Reply], decode func(*wire.Reply) (T, error)) *messages.Future[T] {
	return decodeInto(ctx, new(messages.Promise[T]), f, decode)
}

// typedWrite is typedRead for a success that package flow must not drop.
func typedWrite[T any](ctx context.Context, f *messages.Future[*wire.Reply], decode func(*wire.Reply) (T, error)) *messages.Future[T] {
	promise := new(messages.Promise[T])
	promise.MarkWrite()
	return decodeInto(ctx, promise, f, decode)
}

func decodeInto[T any](ctx context.Context, promise *messages.Promise[T], f *messages.Future[*wire.Reply], decode func(*wire.Reply) (T, error)) *messages.Future[T] {
	promise.Bind(ctx)
	f.Notify(func(r *wire.Reply, err error) {
		var value T
		if err == nil {
			value, err = decode(r)
		}
		promise.Resolve(value, typedError(err))
	})
	return promise.Future()
}

// typedError returns the *Error itself for a call that failed and no more.
func typedError(err error) error {
	if f := wire.Bare(err); f != nil {
		return f.Unwrap()
	}
	return err
}

// decode reads the JSON body of a successful reply.
func decode[T any](r *wire.Reply) (T, error) {
	value, err := payload.Decode[T](r)
	if err != nil {
		return value, newError(r, err)
	}
	return value, nil
}

func failed[T any](err error) *messages.Future[T] {
	var zero T
	return messages.Resolved(zero, err)
}

// decodeNothing is for calls whose status is their whole answer.
func decodeNothing(r *wire.Reply) (struct{}, error) {
	if payload.IsRedirect(r) {
		return struct{}{}, newError(r, nil)
	}
	return struct{}{}, nil
}

// decodeResource decodes a resource, and returns its JSON beside it. It must
// have an id, since anything decodes from {}.
func decodeResource[T any](r *wire.Reply) (*T, json.RawMessage, error) {
	raw, err := decode[json.RawMessage](r)
	if err != nil {
		return nil, nil, err
	}
	var value T
	if err := json.Unmarshal(raw, &value); err != nil || payload.ID(raw) == "" {
		return nil, nil, newError(r, err)
	}
	return &value, raw, nil
}
