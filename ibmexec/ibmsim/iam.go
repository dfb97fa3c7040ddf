package ibmsim

import (
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"
)

const (
	tokenPath = "/identity/token"
	getToken  = "get_token"
)

// grant is what a token stands for.
type grant struct {
	identity string
	expiry   time.Time
}

// identityOf returns the name of an API key, and whether IAM accepts the key.
func (c Config) identityOf(key string) (name string, accepted bool) {
	for name, known := range c.Identities {
		if key == known {
			return name, true
		}
	}
	return "", key != "" && (key == c.APIKey || c.APIKey == "" && len(c.Identities) == 0)
}

// identify returns the Identity of a Call.
func (s *Sim) identify(rt *route, c *call) string {
	if rt.name == getToken {
		form, _ := url.ParseQuery(string(c.body)) // what it could parse is enough
		name, _ := s.cfg.identityOf(form.Get("apikey"))
		return name
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.tokens[strings.TrimPrefix(c.Header.Get("Authorization"), "Bearer ")].identity
}

func (s *Sim) issueToken(c *call) answer {
	form, err := url.ParseQuery(string(c.body))
	identity, accepted := s.cfg.identityOf(form.Get("apikey"))
	switch {
	case err != nil || form.Get("grant_type") != "urn:ibm:params:oauth:grant-type:apikey":
		return iamError("BXNIM0109E", "Property missing or empty")
	case !accepted:
		return iamError("BXNIM0415E", "Provided API key could not be found")
	}
	maps.DeleteFunc(s.tokens, func(_ string, g grant) bool { return g.expiry.Before(c.now) })
	token, expiry := s.newID("token"), c.now.Add(s.cfg.TokenLifetime)
	s.tokens[token] = grant{identity, expiry}
	return reply(http.StatusOK, struct {
		AccessToken  string `json:"access_token"`
		RefreshToken string `json:"refresh_token"`
		TokenType    string `json:"token_type"`
		ExpiresIn    int64  `json:"expires_in"`
		Expiration   int64  `json:"expiration"`
	}{token, "not_supported", "Bearer", int64(s.cfg.TokenLifetime.Seconds()), expiry.Unix()})
}

func iamError(code, message string) answer {
	return reply(http.StatusBadRequest, map[string]string{"errorCode": code, "errorMessage": message})
}

func (s *Sim) checkToken(c *call) (refusal answer, ok bool) {
	token, present := strings.CutPrefix(c.Header.Get("Authorization"), "Bearer ")
	switch {
	case s.cfg.NoAuth:
	case !present:
		return problem(http.StatusUnauthorized, "token_missing", "The request has no token"), false
	case !c.now.Before(s.tokens[token].expiry):
		return problem(http.StatusUnauthorized, "token_invalid", "The token is invalid or has expired"), false
	}
	return answer{}, true
}

// ExpireTokens makes every token issued so far invalid.
func (s *Sim) ExpireTokens() {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.tokens)
}
