package ibmexec

import (
	"context"
	"net/http"

	"github.com/sluice-actors/sluice/internal/attempt"
)

// plainCall is a request that is sent as it is, neither shared nor merged.
type plainCall struct {
	*request
	// mayHaveLanded is set once an attempt has ended ambiguously. Only the
	// handler touches it, and a request is in one call at a time.
	mayHaveLanded bool
}

func (c *Client) callPlainly(ctx context.Context, p *plainCall) (*reply, error) {
	if !p.safe() {
		defer c.epoch.writeEnds()
	}
	r, err := c.send(ctx, p.request)
	doubt := ambiguous(err)
	switch {
	case err == nil:
		return r, nil
	case doubt != nil && (p.upload != nil || !p.idempotent()):
		return nil, unrepeatable(doubt)
	case p.upload != nil && p.upload.taken.Load():
		if report, ok := err.(*attempt.Report); ok { //nolint:errorlint // a Report is never wrapped
			err = report.Err
		}
		return nil, &attempt.Report{Err: err, Final: true}
	case doubt != nil:
		p.mayHaveLanded = true
	case p.mayHaveLanded && p.method == http.MethodDelete && refused(err) != nil && IsNotFound(err):
		return refused(err).reply.restated(http.StatusNoContent, nil), nil
	case p.mayHaveLanded && refused(err) != nil && statusOf(err) == http.StatusPreconditionFailed:
		return nil, unknown(err) // its own first try may be what changed the resource
	}
	return nil, repeatable(err)
}
