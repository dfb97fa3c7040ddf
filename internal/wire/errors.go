package wire

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/sluice-actors/sluice/internal/hint"
)

// asNetError returns err as net/http would. url.Error looks for the methods of
// net.Error, and http.Client for a TLS error, on the outermost error only.
func asNetError(ctx context.Context, err error) error {
	if f := Bare(err); f != nil && f.described != nil {
		return keepTimeout(f.described)
	}
	if ended := ctx.Err(); ended != nil && errors.Is(err, ended) {
		if cause := context.Cause(ctx); !errors.Is(err, cause) {
			err = fmt.Errorf("%w: %w", err, cause)
		}
	}
	// A request that was never sent should say what it was waiting for.
	if f, ok := errors.AsType[*Failure](err); ok && f.described == nil && f.verdict.Kind == hint.Throttle && !strings.Contains(err.Error(), f.Error()) {
		err = fmt.Errorf("%w: %s", err, f.Error())
	}
	return keepTimeout(err)
}

func keepTimeout(err error) error {
	if own, ok := err.(interface{ Timeout() bool }); ok && own.Timeout() || !isTimeout(err) {
		return err
	}
	return &timeoutError{err}
}

type timeoutError struct{ error }

func (e *timeoutError) Unwrap() error { return e.error }
func (*timeoutError) Timeout() bool   { return true }
func (*timeoutError) Temporary() bool { return true }
