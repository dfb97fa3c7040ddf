package identity

import (
	"errors"
	"net/http"
	"slices"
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

// maxRenewals is how many tokens one host can have replaced within renewalGap. A
// young token can be revoked too, so it is more than one.
const maxRenewals = 3

// renewals has the tokens that were rejected within renewalGap. Each host has its
// own allowance, so one that rejects every token leaves the others theirs.
type renewals []rejection

type rejection struct {
	host, header string
	at           time.Time
}

// allow notes that the token of sent was rejected, and reports whether it may be
// replaced. If not, the 401 goes to its caller.
func (r *renewals) allow(sent *http.Request, now time.Time) bool {
	*r = slices.DeleteFunc(*r, func(old rejection) bool { return now.Sub(old.at) >= renewalGap })
	latest, spent := rejection{sent.URL.Host, sent.Header.Get(authorization), now}, 0
	for _, old := range *r {
		if old.host != latest.host {
			continue
		}
		if old.header == latest.header {
			return true
		}
		spent++
	}
	if spent < maxRenewals {
		*r = append(*r, latest)
	}
	return spent < maxRenewals
}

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
