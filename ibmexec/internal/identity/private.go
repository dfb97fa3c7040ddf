package identity

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"
)

// Private signs with whatever an authenticator offers. IBM's authenticators go
// on offering a token that the API has rejected, so it then gets a substitute.
type Private struct {
	authenticator core.Authenticator
	queue         *requestQueue

	mu         sync.Mutex
	rejected   string // the authenticator's own token, once the API has refused it
	substitute token  // to use for as long as it offers that
	renewals   renewals
	current    string // the latest token used
}

// NewPrivate returns a signer that calls authenticator, one call at a time.
func NewPrivate(authenticator core.Authenticator) *Private {
	return &Private{authenticator: authenticator, queue: newRequestQueue()}
}

// Sign returns a copy of req that has credentials. An authenticator that is
// still running when ctx ends is left to its own timeout.
func (p *Private) Sign(ctx context.Context, req *http.Request) (*http.Request, *Failure) {
	signed := req.Clone(ctx)
	if failure := p.queue.do(ctx, func() error { return p.authenticate(signed) }); failure != nil {
		return nil, failure
	}
	return signed, nil
}

func (p *Private) authenticate(req *http.Request) error {
	if err := p.authenticator.Authenticate(req); err != nil {
		return err
	}
	requester, renewable := p.authenticator.(tokenRequester)
	if !renewable {
		return nil
	}
	offered := req.Header.Get(authorization)

	p.mu.Lock()
	defer p.mu.Unlock()
	if offered != p.rejected || offered == "" {
		p.substitute, p.current = token{}, offered
		return nil
	}
	if !p.substitute.validAt(time.Now()) {
		fresh, err := p.requestUnlocked(requester)
		if err != nil {
			return err
		}
		p.substitute = fresh
	}
	p.current = p.substitute.header
	req.Header.Set(authorization, p.current)
	return nil
}

// requestUnlocked lets go of mu while IAM answers.
func (p *Private) requestUnlocked(requester tokenRequester) (token, error) {
	p.mu.Unlock()
	defer p.mu.Lock()
	return requestToken(requester)
}

// Reject notes that the API refused sent as unauthorised, and reports whether
// another try would carry a different token.
func (p *Private) Reject(sent *http.Request) bool {
	if _, renewable := p.authenticator.(tokenRequester); !renewable {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	switch header := sent.Header.Get(authorization); {
	case header != p.current:
		return true
	case !p.renewals.allow(sent, time.Now()):
		return false
	case header != p.substitute.header:
		p.rejected = header
	}
	p.substitute, p.current = token{}, ""
	return true
}
