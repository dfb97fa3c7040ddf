package wire

import (
	"context"
	"errors"
	"net/http"
	"time"
)

// errCanceled is in net/http's words.
var errCanceled = errors.New("net/http: request canceled")

// contextOf returns the context of in, which its Cancel channel ends too. That channel
// is deprecated, but net/http obeys it. The goroutine that watches it ends with the
// context, at release at the latest.
func contextOf(in *http.Request) (ctx context.Context, release func()) {
	channel := in.Cancel //nolint:staticcheck // see above
	if channel == nil {
		return in.Context(), func() {}
	}
	ctx, cancel := context.WithCancelCause(in.Context())
	// http.Client also closes the channel at its Timeout. That is left to the
	// deadline which it sets too, and which tells a timeout from a cancellation.
	obey := func() {
		if deadline, ok := ctx.Deadline(); !ok || time.Now().Before(deadline) {
			cancel(errCanceled)
		}
	}
	select {
	case <-channel:
		obey() // at once, so that nothing is sent
	default:
		go func() {
			select {
			case <-channel:
				obey()
			case <-ctx.Done():
			}
		}()
	}
	return ctx, func() { cancel(nil) }
}
