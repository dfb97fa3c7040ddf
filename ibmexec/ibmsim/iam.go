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

func (s *Sim) issueToken(c *call) answer {
	form, err := url.ParseQuery(string(c.body))
	key := form.Get("apikey")
	switch {
	case err != nil || form.Get("grant_type") != "urn:ibm:params:oauth:grant-type:apikey":
		return iamError("BXNIM0109E", "Property missing or empty")
	case key == "" || s.cfg.APIKey != "" && key != s.cfg.APIKey:
		return iamError("BXNIM0415E", "Provided API key could not be found")
	}
	maps.DeleteFunc(s.tokens, func(_ string, expiry time.Time) bool { return expiry.Before(c.now) })
	token, expiry := s.newID("token"), c.now.Add(s.cfg.TokenLifetime)
	s.tokens[token] = expiry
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
	case !c.now.Before(s.tokens[token]):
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
