package identity

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"maps"
	"net/http"
	"sync"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"
)

// Registry holds one token for each set of credentials in use. It knows them by
// a salted hash, and keeps neither a key nor an authenticator.
type Registry struct {
	life context.Context
	base http.RoundTripper
	salt string

	mu       sync.Mutex // guards the accounts' fields too
	accounts map[string]*account
	sweepAt  time.Time
}

// account is the state of one set of credentials.
type account struct {
	queue    *requestQueue
	token    token
	previous string // the header of the token before it
	renewals renewals
	keep     time.Time // until when it is remembered at least
}

// idleLife is how long an account outlives its last use, if its token does not.
const idleLife = 10 * time.Minute

// NewRegistry returns a registry whose requests for tokens end with life. They go
// through base, unless the authenticator has a client or TLS settings of its own.
func NewRegistry(life context.Context, base http.RoundTripper) *Registry {
	return &Registry{life: life, base: base, salt: rand.Text(), accounts: map[string]*account{}}
}

// Shared returns a signer with the credentials that authenticator has now, or
// nil if they cannot be read.
func (r *Registry) Shared(authenticator core.Authenticator) *Shared {
	c, ok := credentialsOf(authenticator)
	if !ok {
		return nil
	}
	hash := hmac.New(sha256.New, []byte(r.salt))
	_, _ = fmt.Fprintf(hash, "%#v", c.settings) // a hash takes every write
	return &Shared{registry: r, name: string(hash.Sum(nil)), credentials: c}
}

// account returns the named account, which it makes if need be. It needs r.mu.
func (r *Registry) account(name string, now time.Time) *account {
	if now.After(r.sweepAt) {
		maps.DeleteFunc(r.accounts, func(_ string, a *account) bool { return now.After(a.keep) && !a.token.validAt(now) })
		r.sweepAt = now.Add(idleLife)
	}
	a := r.accounts[name]
	if a == nil {
		a = &account{queue: newRequestQueue()}
		r.accounts[name] = a
	}
	a.keep = now.Add(idleLife)
	return a
}

// Shared signs for one service, with the token of all that have its credentials.
type Shared struct {
	registry    *Registry
	name        string
	credentials credentials
	// rejected is a token that this service's API has refused. Other services
	// go on using it until there is a new one. Registry.mu guards it.
	rejected string
}

// Name is equal for signers with the same credentials, and tells nothing of them.
func (s *Shared) Name() string { return s.name }

// Sign returns a copy of req that has the token. It only waits for IAM if there
// is no valid one: a token that is growing old is replaced in the background.
func (s *Shared) Sign(ctx context.Context, req *http.Request) (*http.Request, *Failure) {
	a, t := s.usable()
	if t.header == "" {
		var fresh token
		if failure := a.queue.do(ctx, func() (err error) { fresh, err = s.refresh(); return err }); failure != nil {
			return nil, failure
		}
		t = fresh
	} else if time.Now().After(t.refreshAt) {
		a.queue.start(func() error { _, err := s.refresh(); return err })
	}
	signed := req.Clone(ctx)
	signed.Header.Set(authorization, t.header)
	return signed, nil
}

// usable returns the account, and its token if s may use that.
func (s *Shared) usable() (*account, token) {
	s.registry.mu.Lock()
	defer s.registry.mu.Unlock()
	now := time.Now()
	a := s.registry.account(s.name, now)
	if !a.token.validAt(now) || a.token.header == s.rejected {
		return a, token{}
	}
	return a, a.token
}

// refresh gets a new token, unless whoever had the turn before has done so.
func (s *Shared) refresh() (token, error) {
	a, t := s.usable()
	if t.header != "" && !time.Now().After(t.refreshAt) {
		return t, nil
	}
	t, err := s.credentials.request(s.registry.life, s.registry.base)
	if err != nil {
		return t, err
	}
	s.registry.mu.Lock()
	defer s.registry.mu.Unlock()
	a.previous, a.token, s.rejected = a.token.header, t, ""
	return t, nil
}

// Signed reports whether header has a token that Sign has put there lately.
func (s *Shared) Signed(header http.Header) bool {
	values := header[authorization]
	if len(values) != 1 || values[0] == "" {
		return false
	}
	s.registry.mu.Lock()
	defer s.registry.mu.Unlock()
	a := s.registry.account(s.name, time.Now())
	return values[0] == a.token.header || values[0] == a.previous
}

// Reject is as [Private.Reject].
func (s *Shared) Reject(sent *http.Request) bool {
	s.registry.mu.Lock()
	defer s.registry.mu.Unlock()
	now := time.Now()
	a := s.registry.account(s.name, now)
	if sent.Header.Get(authorization) != a.token.header {
		return true
	}
	if !a.renewals.allow(sent, now) {
		return false
	}
	s.rejected = a.token.header
	return true
}
