package ibmexec

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/google/uuid"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/hint"
	"github.com/sluice-actors/sluice/messages"
)

// send makes one call. Every call of a Client passes here, once for each permit.
//
// A failure that certainly changed nothing and may pass comes back marked for
// another try. Any other is a bare *Error, and what follows is up to the
// meaning of the request: see ambiguous.
func (c *Client) send(ctx context.Context, req *request) (*reply, error) {
	out, err := c.prepare(ctx, req)
	if err != nil {
		return nil, err
	}
	r, err := c.roundTrip(ctx, req, out)
	switch {
	case err != nil && untrusted(err):
		return nil, &attempt.Report{Err: &Error{cause: err}, Unsent: true}
	case err != nil && neverConnected(err):
		return nil, messages.Transient(&Error{cause: err})
	case err != nil:
		return nil, &Error{cause: err}
	case req.signing != nil && c.signer.retries(req, out, r):
		r.discard()
		return nil, &attempt.Report{Err: newError(r, nil), Again: true}
	case r.rest != nil, r.head.StatusCode < http.StatusBadRequest && r.readErr == nil:
		return r, nil
	}

	failure := newError(r, r.readErr)
	switch {
	case failure.StatusCode == http.StatusTooManyRequests:
		return nil, messages.Throttled(failure, hint.Parse(r.head.Header, r.received))
	case failure.StatusCode == http.StatusConflict && failure.Code == "load_balancer_update_conflict":
		return nil, messages.Busy(failure)
	case ambiguous(failure) != nil:
		req.ambiguous.Store(r)
	}
	return nil, failure
}

// prepare returns the signed request for one attempt.
func (c *Client) prepare(ctx context.Context, req *request) (*http.Request, error) {
	out := &http.Request{
		Method: req.method, URL: req.url, Host: req.host, Header: req.header,
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
	}
	if req.signing != nil {
		started := time.Now()
		header, err := c.signer.sign(ctx, out)
		if err != nil {
			return nil, err
		}
		out.Header = header
		if c.permitWentStale(req, time.Since(started)) {
			return nil, &attempt.Report{Again: true, Unsent: true}
		}
	}
	// IBM asks for a new id on each try. The first keeps the caller's.
	if again := req.sends.Add(1) > 1; again && out.Header.Get(requestIDHeader) != "" {
		out.Header = out.Header.Clone()
		out.Header.Set(requestIDHeader, uuid.NewString())
	}

	if req.upload != nil {
		if !req.upload.taken.CompareAndSwap(false, true) {
			return nil, &attempt.Report{Err: context.Canceled, Unsent: true}
		}
		out.Body, out.ContentLength = req.upload, req.upload.length
	} else if len(req.body) > 0 {
		out.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(req.body)), nil }
		out.Body, out.ContentLength = io.NopCloser(bytes.NewReader(req.body)), int64(len(req.body))
	}
	return out, nil
}

// permitWentStale reports whether req, which waited for a token, needs a new
// permit. All that waited would otherwise leave at once, or during a pause. Only
// a pause sends it back twice in a row, in case the authenticator is always slow.
func (c *Client) permitWentStale(req *request, waited time.Duration) bool {
	if waited > time.Millisecond && !c.quota(req.quota).Snapshot().PausedUntil.IsZero() {
		return true
	}
	stale := waited >= 20*time.Millisecond && !req.signing.sentBack.Load()
	req.signing.sentBack.Store(stale)
	return stale
}

func (c *Client) roundTrip(ctx context.Context, req *request, out *http.Request) (*reply, error) {
	callCtx, cancel := ctx, context.CancelFunc(func() {})
	if req.streams {
		// The end of a large body is read after the attempt is over.
		callCtx, cancel = context.WithCancel(context.WithoutCancel(ctx))
		defer context.AfterFunc(ctx, cancel)()
	}
	sent := time.Now()
	resp, err := c.cfg.Base.RoundTrip(out.WithContext(callCtx))
	if err == nil && resp == nil {
		err = errors.New("the Base transport returned neither a response nor an error")
	}
	if err != nil {
		cancel()
		if errors.Is(err, context.Canceled) && ctx.Err() != nil {
			err = ctx.Err()
		}
		return nil, err
	}
	r := readReply(req, resp, cancel)
	r.sent = sent
	return r, nil
}

func neverConnected(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && (op.Op == "dial" || op.Op == "proxyconnect")
}

func untrusted(err error) bool {
	_, ok := errors.AsType[*tls.CertificateVerificationError](err)
	return ok
}

// ambiguous returns the failure in an error from send after which the call may
// or may not have taken effect, and otherwise nil.
func ambiguous(err error) *Error {
	e := bare(err)
	if e == nil || e.StatusCode >= http.StatusBadRequest && e.StatusCode < http.StatusInternalServerError ||
		e.StatusCode == http.StatusNotImplemented || e.StatusCode == http.StatusHTTPVersionNotSupported {
		return nil
	}
	return e
}

// refused returns the failure in an error from send by which the API turned the
// call down for good, and otherwise nil.
func refused(err error) *Error {
	if ambiguous(err) != nil {
		return nil
	}
	return bare(err)
}

func bare(err error) *Error {
	e, _ := err.(*Error) //nolint:errorlint // one that is wrapped has been dealt with
	return e
}

// fault marks an ambiguous failure as transient, keeping the hint of a 503.
func (e *Error) fault() *messages.Failure {
	failure := &messages.Failure{Kind: messages.KindTransient, Err: e}
	if e.StatusCode == http.StatusServiceUnavailable && e.reply.head.Header.Get("Retry-After") != "" {
		failure.After = hint.Parse(e.reply.head.Header, e.reply.received)
	}
	return failure
}

// repeatable marks an error from send for a request that is safe to repeat.
func repeatable(err error) error {
	if e := ambiguous(err); e != nil && !errors.Is(e, errTooLarge) {
		return e.fault()
	}
	return err
}

// unrepeatable is the end of a write that met an ambiguous failure.
func unrepeatable(e *Error) error {
	failure := e.fault()
	failure.Err = unknown(e)
	return &attempt.Report{Err: failure, Final: true}
}

func unknown(cause error) error { return fmt.Errorf("%w: %w", messages.ErrOutcomeUnknown, cause) }
