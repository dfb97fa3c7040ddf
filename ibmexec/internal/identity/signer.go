package identity

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/messages"
)

// Source is a [Shared] or a [Private].
type Source interface {
	Sign(ctx context.Context, req *http.Request) (*http.Request, *Failure)
	Reject(sent *http.Request) bool
}

// Signer is a wire.Signer: it signs a request when its turn has come, so that no
// token expires in a queue.
type Signer struct {
	Source Source
	// Describe returns the error that callers get for a Failure.
	Describe func(*Failure) error
}

// Sign implements wire.Signer. IAM's limit is not the API's, so the API's quota
// hears nothing of a failure.
func (s Signer) Sign(ctx context.Context, req *http.Request) (http.Header, error) {
	signed, failure := s.Source.Sign(ctx, req)
	if failure == nil {
		return signed.Header, nil
	}
	report := &attempt.Report{Err: s.Describe(failure), Unsent: true, Again: failure.Retry, After: max(0, time.Until(failure.RetryAt))}
	if crash, ok := errors.AsType[*messages.PanicError](failure.Err); ok {
		report.Err = crash
	} else if ctx.Err() != nil && !failure.Retry {
		report.Err = messages.Transient(report.Err)
	}
	return nil, report
}

// Retries implements wire.Signer.
func (s Signer) Retries(sent *http.Request, _ int) bool { return s.Source.Reject(sent) }
