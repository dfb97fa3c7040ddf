package wire

import (
	"context"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
)

// Signer adds credentials to requests, after their wait for a permit.
type Signer interface {
	// Sign returns the headers of req with credentials. Send returns its error as
	// it is, so that should be an *attempt.Report.
	Sign(ctx context.Context, req *http.Request) (http.Header, error)
	// Retries is told of a 401 to sent, and reports whether another try would
	// carry other credentials.
	Retries(sent *http.Request, status int) bool
}

const (
	// maxRejections is how many 401s in a row are followed by another try.
	maxRejections = 2
	// slowSigning is longer than any signature takes that needs no new token.
	slowSigning = 20 * time.Millisecond
)

// signing is how the credentials of one request have fared.
type signing struct {
	rejections atomic.Int32
	sentBack   atomic.Bool // see permitWentStale
}

func (r *Request) sign(ctx context.Context, out *http.Request) error {
	started := time.Now()
	header, err := r.Signer.Sign(ctx, out)
	if err != nil {
		return err
	}
	out.Header = header
	if r.permitWentStale(time.Since(started)) {
		return &attempt.Report{Again: true, Unsent: true}
	}
	return nil
}

// permitWentStale reports whether r, which waited for a token, needs a new
// permit. All that waited would otherwise leave at once, or during a pause. Only
// a pause sends it back twice in a row, in case the Signer is always slow.
func (r *Request) permitWentStale(waited time.Duration) bool {
	if waited > time.Millisecond && !r.destination().host.quota.Snapshot().PausedUntil.IsZero() {
		return true
	}
	stale := waited >= slowSigning && !r.signing.sentBack.Load()
	r.signing.sentBack.Store(stale)
	return stale
}

// renewsToken reports whether status is a 401 after which r, which was sent as
// out, should be tried with another token.
func (r *Request) renewsToken(out *http.Request, status int) bool {
	if status != http.StatusUnauthorized {
		r.signing.rejections.Store(0)
		return false
	}
	return r.signing.rejections.Add(1) <= maxRejections && r.Signer.Retries(out, status)
}
