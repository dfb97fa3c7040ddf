package wire

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/hint"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/internal/spool"
	"github.com/sluice-actors/sluice/messages"
)

// maxUnprocessed is how often a request is sent again at once, and at no cost to
// the API's health, because its connection was ending. net/http allows as many.
const maxUnprocessed = 7

// try is one send of a request.
type try struct {
	req   *Request
	call  attempt.Call
	sent  time.Time
	trace *sendTrace // nil for a read without a body, where nothing depends on it
}

// Send makes one call. Every call of a Client passes here, once for each permit.
// ctx must be that of a handler whose requests are permit.Targeted.
//
// A failure that certainly changed nothing and may pass comes back marked for
// another try. Any other is a bare *Failure, and what follows is up to the
// meaning of the request: see [Ambiguous].
func (c *Client) Send(ctx context.Context, req *Request) (*Reply, error) {
	t := try{req: req, call: attempt.CallFrom(ctx)}
	if t.call == nil {
		return nil, errors.New("wire: Send was called outside a handler")
	}
	if !req.Shareable() {
		t.trace = new(sendTrace)
	}
	out, err := t.prepare(ctx)
	if err != nil {
		return nil, err
	}
	if req.Safe {
		return t.send(ctx, out)
	}
	inDoubt := true // as it is if Base panics
	end := c.beginWrite(req)
	defer func() { end(inDoubt) }()
	r, err := t.send(ctx, out)
	if inDoubt = Ambiguous(err) != nil; inDoubt {
		req.inDoubt.Store(true)
	}
	return r, err
}

// prepare returns the signed request, without its body.
func (t *try) prepare(ctx context.Context) (*http.Request, error) {
	req := t.req
	header := req.Header
	if req.captured.spelled != nil {
		header = req.captured.spelled
	}
	sending, late := ctx, (*lateBody)(nil)
	if req.needsLateBody() && ctx.Err() == nil {
		late = new(lateBody)
		sending = late.watch(ctx)
	}
	// Base gets copies, as one that signs may write to them.
	out := (&http.Request{
		Method: req.Method, URL: new(*req.URL), Host: req.Host, Header: header.Clone(), Close: req.captured.close,
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
	}).WithContext(t.trace.watch(sending, req.Idempotent))
	if late != nil {
		late.out = out
	}
	if req.Signer != nil {
		if err := req.sign(ctx, out); err != nil {
			return nil, err
		}
	}
	if resend := req.client.cfg.Rules.Resend; req.sends.Add(1) > 1 && resend != nil {
		resend(out.Header)
	}
	req.replies.discardOpen()
	return out, nil
}

func (t *try) send(ctx context.Context, out *http.Request) (*Reply, error) {
	req := t.req
	progress, err := t.attachBody(out)
	if err != nil {
		return nil, &attempt.Report{Err: req.failure(&Failure{Cause: err, Invalid: true}), Unsent: true}
	}
	if progress != nil {
		defer progress.stop()
	}
	if upload := req.captured.upload.current(); upload != nil {
		// Base does not return while it is reading the caller's body.
		defer context.AfterFunc(ctx, func() {
			if !upload.Rewind() {
				upload.Close(context.Cause(ctx))
			}
		})()
	}

	if req.awaitsCaller() {
		defer t.keepAlive()()
	}
	t.sent = time.Now()
	resp, err := req.base().RoundTrip(out)
	if err == nil && resp == nil {
		err = errors.New("the Base transport returned neither a response nor an error")
	}
	if err != nil {
		if errors.Is(context.Cause(ctx), context.DeadlineExceeded) {
			req.timedOut.Store(true)
		}
		return nil, t.noResponse(ctx, causeOf(out.Context(), err))
	}
	req.destination().host.http1.Store(resp.ProtoMajor == 1)
	r := t.receive(ctx, resp)
	r.Sent = t.sent
	judged := false
	defer func() {
		if !judged { // a hook has panicked
			r.Discard()
		}
	}()
	err, judged = t.judge(out, r), true
	if err != nil {
		return nil, err
	}
	return r, nil
}

func (r *Request) base() http.RoundTripper {
	if r.Base != nil {
		return r.Base
	}
	return r.client.cfg.Base
}

// causeOf returns why ctx has ended, if err only follows from that. HTTP/2 reports
// a timeout as a cancellation, and either cuts an upload off.
func causeOf(ctx context.Context, err error) error {
	if ctx.Err() != nil && (errors.Is(err, context.Canceled) || errors.Is(err, spool.ErrClosed)) {
		return context.Cause(ctx)
	}
	return err
}

// noResponse returns what follows the error of Base.
func (t *try) noResponse(ctx context.Context, err error) error {
	req := t.req
	if upload := req.captured.upload.current(); upload != nil && ctx.Err() == nil {
		// The caller's own body has failed, which says nothing of the API.
		if broken := upload.Err(); broken != nil && broken != io.EOF { //nolint:errorlint // EOF is never wrapped
			if errors.Is(broken, spool.ErrClosed) {
				broken = context.Canceled
			}
			return &attempt.Report{Err: req.failure(&Failure{Cause: broken, Invalid: true}), Unsent: true}
		}
	}
	switch {
	case invalid(err):
		return &attempt.Report{Err: req.failure(&Failure{Cause: err, Invalid: true}), Unsent: true}
	case unprocessed(err) && req.unprocessed.Add(1) <= maxUnprocessed:
		return &attempt.Report{Err: req.failure(&Failure{Cause: err}), Again: true, Unsent: true}
	case unprocessed(err), t.trace.neverConnected(err):
		return messages.Transient(req.failure(&Failure{Cause: err}))
	}
	return req.failure(&Failure{Cause: err, verdict: hint.Verdict{Kind: hint.Fault, InDoubt: true}})
}

// judge tells the quota what r says of limits, and returns nil if r is a success.
func (t *try) judge(out *http.Request, r *Reply) error {
	req, status := t.req, r.Head.StatusCode
	var v hint.Verdict
	if hint.ReadsBody(status, r.Head.Header) && (status >= http.StatusBadRequest || r.rest == nil) {
		v = hint.Judge(status, r.Head.Header, r.Peek(), r.Received)
	}
	if status < http.StatusBadRequest && r.ReadErr != nil {
		v = hint.Verdict{Kind: hint.Fault, InDoubt: true, Final: errors.Is(r.ReadErr, ErrTooLarge)}
	}
	if overrule := req.client.cfg.Rules.Judge; overrule != nil {
		v = overrule(r, v)
	}
	if signals := hint.Signals(status, r.Head.Header, v, r.Received); signals != (permit.Signals{}) {
		signals.Scope = req.destination().host.scope(signals.Scope)
		t.call.Tell(signals)
	}
	r.private, r.failed = req.startsSession(r.Head), v.Kind != hint.Answer

	renews := req.Signer != nil && req.renewsToken(out, status)
	if v.Kind == hint.Answer && status < http.StatusBadRequest && r.ReadErr == nil {
		return nil
	}
	f := req.failure(&Failure{Reply: r, Cause: r.ReadErr, verdict: v})
	req.record(f)
	switch {
	case renews:
		return &attempt.Report{Err: f, Again: true}
	case v.InDoubt, v.Kind == hint.Answer:
		return f
	case v.Final:
		return &attempt.Report{Err: f.Fault(), Final: true}
	}
	return f.Fault()
}

// Peek returns the start of the body, decompressed: a little more than is needed
// to tell what the response means.
func (r *Reply) Peek() []byte {
	const most = hint.MaxBody + 1
	if !isGzip(r.Head.Header) {
		return r.Body[:min(len(r.Body), most)]
	}
	unzipped, err := gzip.NewReader(bytes.NewReader(r.Body))
	if err != nil {
		return nil
	}
	start, _ := io.ReadAll(io.LimitReader(unzipped, most)) // what came before an error is still true
	return start
}
