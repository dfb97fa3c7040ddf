package httpexec

import (
	"bytes"
	"cmp"
	"io"
	"net/http"
	"time"

	"github.com/sluice-actors/sluice/internal/hint"
	"github.com/sluice-actors/sluice/internal/wire"
)

// Verdict is what [Config.Classify] makes of a response. The zero value leaves the
// decision to Sluice.
type Verdict struct {
	decided bool
	verdict hint.Verdict
}

// Final says that the response is the API's last word, and goes to the caller.
func Final() Verdict { return Verdict{decided: true} }

// Throttled says that a limit refused the request, which had no effect. It is sent
// again whatever its method, after the given wait. If that is not positive, the
// wait is what the response's headers name, or else a backoff.
func Throttled(wait time.Duration) Verdict {
	return Verdict{true, hint.Verdict{Kind: hint.Throttle, Wait: max(wait, 0)}}
}

// Busy says that the request had no effect because its object is locked. It alone
// waits, and is sent again whatever its method.
func Busy() Verdict { return Verdict{true, hint.Verdict{Kind: hint.Lock}} }

// Transient says that the API failed in a way that may pass, and that the request
// may have taken effect. It is sent again only if that is safe.
func Transient() Verdict { return Verdict{true, hint.Verdict{Kind: hint.Fault, InDoubt: true}} }

// overruleWith returns the rule that asks classify about each response.
func overruleWith(classify func(*http.Response) Verdict) func(*wire.Reply, hint.Verdict) hint.Verdict {
	return func(r *wire.Reply, ours hint.Verdict) hint.Verdict {
		resp := *r.Head
		resp.Body = io.NopCloser(bytes.NewReader(r.Peek()))
		if resp.Request == nil { // Base has not said what it sent
			resp.Request = &http.Request{Method: r.To.Method, URL: r.To.URL, Host: r.To.Host, Header: r.To.Header}
		}
		theirs := classify(&resp)
		if !theirs.decided {
			return ours
		}
		if theirs.verdict.Kind == hint.Throttle {
			theirs.verdict.Wait = cmp.Or(theirs.verdict.Wait, ours.Wait, hint.Parse(resp.Header, r.Received))
		}
		return theirs.verdict
	}
}
