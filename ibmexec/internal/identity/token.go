package identity

import (
	"errors"
	"strings"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"
)

const authorization = "Authorization"

// expiryMargin is the most that is taken off a token's life, so that it does not
// expire on its way to the API.
const expiryMargin = 10 * time.Second

// token is one that IAM has issued. The zero value has expired.
type token struct {
	header            string // the value of the Authorization header
	refreshAt, expiry time.Time
}

func (t token) validAt(now time.Time) bool { return now.Before(t.expiry) }

// renewals has when the latest tokens that the API rejected were replaced, the oldest
// first. A young token can be revoked too, so a few may follow each other at once.
type renewals [3]time.Time

func (r *renewals) add(now time.Time) {
	copy(r[:], r[1:])
	r[len(r)-1] = now
}

// spent reports whether a 401 should go to its caller, and not lead to another.
func (r *renewals) spent(now time.Time) bool { return now.Sub(r[0]) < renewalGap }

// tokenRequester is an authenticator that can get a new token on demand.
type tokenRequester interface {
	RequestToken() (*core.IamTokenServerResponse, error)
}

var errNoToken = errors.New("the response of IAM holds no token")

// requestToken checks what the SDK does not: it takes a response that was cut
// short, or is not JSON, for a success.
func requestToken(requester tokenRequester) (token, error) {
	asked := time.Now()
	response, err := requester.RequestToken()
	if err != nil {
		return token{}, err
	}
	if response == nil || response.AccessToken == "" || strings.ContainsFunc(response.AccessToken, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return token{}, errNoToken
	}
	return newToken(response, asked, time.Now()), nil
}

// newToken prefers expires_in to expiration, which is on IAM's clock. Like IBM's
// authenticators, it asks for a refresh when four fifths of the life have passed.
func newToken(response *core.IamTokenServerResponse, asked, now time.Time) token {
	const longestLife = 24 * 60 * 60 // in seconds; IAM's tokens last an hour at most
	seconds := response.ExpiresIn
	if seconds <= 0 {
		seconds = max(0, response.Expiration) - asked.Unix()
	}
	life := time.Duration(min(max(seconds, 0), longestLife)) * time.Second
	t := token{
		header:    "Bearer " + response.AccessToken,
		refreshAt: asked.Add(life / 5 * 4),
		expiry:    asked.Add(life - min(expiryMargin, life/10)),
	}
	if !t.validAt(now) { // its life is not known, and the API is the judge
		t.refreshAt, t.expiry = now.Add(renewalGap), now.Add(renewalGap)
	}
	return t
}
