package wire

import (
	"context"
	"net/http"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
)

// Write is a request that is sent as it is, neither shared nor merged. Only the
// handler touches its state, and a request is in one call at a time.
type Write struct {
	*Request
	// MayHaveLanded is set once a try has ended ambiguously.
	MayHaveLanded bool
	conflicts     int
}

const (
	// A server answers 409 to the repeat of an idempotency key while it is still
	// at work on the first try. It is asked again after conflictDelay, doubled each
	// time, which makes half a minute in all.
	maxConflicts  = 6
	conflictDelay = 500 * time.Millisecond
)

// SendWrite is the handler that sends w, and has it repeated as far as is safe.
func (c *Client) SendWrite(ctx context.Context, w *Write) (*Reply, error) {
	r, err := c.Send(ctx, w.Request)
	if err == nil {
		return r, nil
	}
	doubt, refusal := Ambiguous(err), Refused(err)
	switch {
	case refusal != nil && w.MayHaveLanded:
		return w.refusedRepeat(refusal)
	case refusal != nil:
		return nil, err
	case doubt != nil && (!w.Idempotent || !w.canResend()):
		return nil, Unrepeatable(doubt)
	case doubt != nil:
		w.MayHaveLanded = true
	case !w.canResend():
		final := attempt.Report{Err: err}
		if report, ok := err.(*attempt.Report); ok { //nolint:errorlint // a Report is never wrapped
			final = *report
		}
		final.Again, final.Final = final.Again && final.Err == nil, true
		return nil, &final
	}
	return nil, Repeatable(err)
}

// canResend reports whether the whole body is there for another try.
func (w *Write) canResend() bool { return w.Buffered() || w.captured.upload.rewind() }

// refusedRepeat reads a refusal that the request's own earlier try may have caused.
func (w *Write) refusedRepeat(f *Failure) (*Reply, error) {
	switch status := f.Status(); {
	case w.Method == http.MethodDelete && (status == http.StatusNotFound || status == http.StatusGone):
		return f.Reply.Restated(http.StatusNoContent, nil), nil
	case status == http.StatusConflict && w.hasIdempotencyKey() && w.conflicts < maxConflicts && w.canResend():
		w.conflicts++
		return nil, &attempt.Report{Err: f, Again: true, After: conflictDelay << (w.conflicts - 1)}
	case status == http.StatusPreconditionFailed:
		return nil, Unknown(f)
	}
	return nil, f
}

// beginWrite keeps later reads from being answered with what was read before the
// send of req, once the function that it returns has been called.
func (c *Client) beginWrite(req *Request) (end func(inDoubt bool)) {
	if c.cfg.Rules.OnWrite == nil {
		return func(bool) { c.epoch.writeEnds() }
	}
	ended := c.cfg.Rules.OnWrite(req)
	return func(inDoubt bool) {
		c.epoch.writeEnds()
		ended(inDoubt)
	}
}

// Wrote says that req is now known to have taken effect, some time after its send.
func (c *Client) Wrote(req *Request) { c.beginWrite(req)(false) }
