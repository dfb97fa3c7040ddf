package ibmexec

import (
	"net/http"

	"github.com/google/uuid"

	"github.com/sluice-actors/sluice/ibmexec/internal/balancers"
	"github.com/sluice-actors/sluice/ibmexec/internal/payload"
	"github.com/sluice-actors/sluice/internal/hint"
	"github.com/sluice-actors/sluice/internal/wire"
)

const requestIDHeader = "X-Request-Id"

// ibmRules returns what the HTTP layer must know of all IBM's APIs.
func ibmRules() wire.Rules {
	return wire.Rules{
		Incidental: []string{"User-Agent", "X-Ibmcloud-Sdk-Analytics"},
		Resend:     renewRequestID,
		Judge:      judge,
		Describe:   describeFailure,
		Keeps:      isJSON,
	}
}

// renewRequestID follows IBM, which asks for a new id on each try.
func renewRequestID(header http.Header) {
	if header.Get(requestIDHeader) != "" {
		header.Set(requestIDHeader, uuid.NewString())
	}
}

// judge goes by IBM's codes, as their statuses are not all documented.
func judge(r *wire.Reply, v hint.Verdict) hint.Verdict {
	if status := r.Head.StatusCode; status < http.StatusBadRequest || status >= http.StatusInternalServerError {
		return v
	}
	switch code := payload.ProblemOf(r).Code; {
	case balancers.IsLock(code):
		return hint.Verdict{Kind: hint.Lock}
	case code == "rate_limit_exceeded" && v.Kind == hint.Answer:
		return hint.Verdict{Kind: hint.Throttle, Wait: hint.Parse(r.Head.Header, r.Received)}
	}
	return v
}

// isJSON keeps a gateway's page, which can come with a 200, out of memory.
func isJSON(r *wire.Reply) bool {
	object, err := payload.Decode[*struct{}](r)
	return err == nil && object != nil
}
