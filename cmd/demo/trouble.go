package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/messages"
)

// brokenPrefix starts the name of each object that the demo's simulator answers
// with a 500. Since the name says so, it works with a simulator that runs elsewhere.
const brokenPrefix = "broken-"

// isBroken spreads broken of n requests evenly, and says whether the ith is one.
func isBroken(i, broken, n int) bool {
	upTo := func(i int) int { return (i*broken + n/2) / n }
	return upTo(i+1) > upTo(i)
}

// outage is a time in which every call but IAM's gets a 503.
type outage struct{ after, length time.Duration }

// parseOutage reads "LENGTH" or "AFTER=LENGTH". "" is no outage.
func parseOutage(text string) (o outage, err error) {
	if text == "" {
		return o, nil
	}
	after, length, delayed := strings.Cut(text, "=")
	if !delayed {
		after, length = "0", text
	}
	var afterErr, lengthErr error
	o.after, afterErr = time.ParseDuration(after)
	o.length, lengthErr = time.ParseDuration(length)
	if cmp.Or(afterErr, lengthErr) != nil || o.after < 0 || o.length <= 0 {
		return o, fmt.Errorf("--outage %q must be a length such as 3s, or a start and a length such as 2s=12s", text)
	}
	return o, nil
}

// covers reports whether a time lies in the outage.
func (o outage) covers(elapsed time.Duration) bool {
	return elapsed >= o.after && elapsed-o.after < o.length
}

func isTokenCall(r *http.Request) bool { return r.URL.Path == "/identity/token" }

// newSim returns the simulator of the floods. Its outage counts from the first
// call to the API. It makes a load balancer when that is first mentioned, so
// that each run can have empty ones of its own.
func newSim(cfg cloud) (sim *ibmsim.Sim, err error) {
	var (
		started   = sync.OnceValue(time.Now)
		mu        sync.Mutex
		balancers = map[string]bool{}
	)
	cfg.Fault = func(r *http.Request) ibmsim.Fault {
		if isTokenCall(r) {
			return ibmsim.Fault{}
		}
		if rest, ok := strings.CutPrefix(r.URL.Path, "/v1/load_balancers/"); ok {
			id, _, _ := strings.Cut(rest, "/")
			mu.Lock()
			if !balancers[id] {
				balancers[id] = true
				sim.AddLoadBalancer(id, poolID)
			}
			mu.Unlock()
		}
		body, _ := io.ReadAll(r.Body) // it is in memory
		switch {
		case cfg.outage.covers(time.Since(started())):
			return ibmsim.Fault{Status: http.StatusServiceUnavailable}
		case strings.Contains(r.URL.Path, "/"+brokenPrefix) || bytes.Contains(body, []byte(`"`+brokenPrefix)):
			return ibmsim.Fault{Status: http.StatusInternalServerError}
		}
		return ibmsim.Fault{}
	}
	return ibmsim.New(cfg.Config)
}

// metOutage reports whether err is the 503 of an outage that the simulator was
// told to have. A limit's 503 has no such code.
func metOutage(err error) bool {
	const status, code = http.StatusServiceUnavailable, "simulated_fault"
	if answer, ok := errors.AsType[*answerError](err); ok {
		return answer.status == status && answer.code == code
	}
	answer, ok := errors.AsType[*ibmexec.Error](err)
	return ok && answer.StatusCode == status && answer.Code == code
}

// leftInDoubtByChaos reports whether err tells the caller that a write may have
// happened. Chaos can break a create and then every look-up for it, which leaves
// a client nothing better to say.
func (r *run) leftInDoubtByChaos(err error) bool {
	return r.cfg != nil && r.cfg.Chaos != ibmsim.Chaos{} && errors.Is(err, messages.ErrOutcomeUnknown)
}

// isRefusal recognises each status that --refuse-with can choose.
func isRefusal(status int, header http.Header) bool {
	return status == http.StatusTooManyRequests || status == http.StatusForbidden ||
		status == http.StatusServiceUnavailable && header.Get("Content-Type") == "text/html"
}
