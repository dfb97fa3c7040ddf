package main

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/IBM/go-sdk-core/v5/core"
)

func get[Result any](ctx context.Context, vpc *core.BaseService, path string) (Result, error) {
	return send[Result, struct{}](ctx, vpc, http.MethodGet, path, nil)
}

func remove(ctx context.Context, vpc *core.BaseService, path string) error {
	_, err := send[struct{}, struct{}](ctx, vpc, http.MethodDelete, path, nil)
	return err
}

// send makes one call to the VPC API through go-sdk-core, with a request id of its own.
func send[Result, Body any](ctx context.Context, vpc *core.BaseService, method, path string, body *Body) (result Result, err error) {
	builder := core.NewRequestBuilder(method).WithContext(ctx).
		AddQuery("version", "2026-08-18").AddQuery("generation", "2").
		AddHeader("Accept", "application/json").AddHeader("X-Request-Id", rand.Text())
	if _, err := builder.ResolveRequestURL(vpc.GetServiceURL(), path, nil); err != nil {
		return result, err
	}
	if body != nil {
		if _, err := builder.AddHeader("Content-Type", contentTypeOf(method)).SetBodyContentJSON(body); err != nil {
			return result, err
		}
	}
	req, err := builder.Build()
	if err != nil {
		return result, err
	}
	resp, err := vpc.Request(req, &result)
	return result, explain(resp, err)
}

func contentTypeOf(method string) string {
	if method == http.MethodPatch {
		return "application/merge-patch+json"
	}
	return "application/json"
}

// answerError is an error of the SDK, with what the SDK keeps only in the response.
type answerError struct {
	error
	status  int
	code    string
	refused bool
}

func explain(resp *core.DetailedResponse, err error) error {
	if err == nil || resp == nil {
		return err
	}
	answer := &answerError{error: err, status: resp.StatusCode, refused: isRefusal(resp.StatusCode, resp.Headers)}
	var body struct{ Errors []struct{ Code string } }
	if text, err := json.Marshal(resp.Result); err == nil && json.Unmarshal(text, &body) == nil && len(body.Errors) > 0 {
		answer.code = body.Errors[0].Code
	}
	return answer
}

// statusOf returns 0 if err is nil, or no response came.
func statusOf(err error) int {
	if answer, ok := errors.AsType[*answerError](err); ok {
		return answer.status
	}
	return 0
}
