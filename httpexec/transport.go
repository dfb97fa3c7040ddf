package httpexec

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/internal/fresh"
	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/internal/wire"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

// Config describes a [Transport]. The zero value works.
type Config struct {
	// Base sends the calls, after their wait, so it is the place to sign them. The
	// default keeps a connection alive for each call that may be in flight, pings
	// silent HTTP/2 connections, and drops them all when the System closes.
	Base http.RoundTripper

	// Quota is the pattern for each host's quota, whose name is the host, after
	// Quota.Name and a slash if that is set. Set Quota.Store to share the quotas
	// with other processes, and Quota.Name to tell accounts apart in one store.
	Quota supervisor.QuotaConfig
	// Strategy decides what follows a failure. The zero value has the defaults.
	Strategy supervisor.Strategy
	// AttemptTimeout ends a call in which nothing has moved for this long. The default
	// is 30 s, but yields to a request's later deadline if the request cannot be
	// repeated or has timed out once. Set it for long polls.
	AttemptTimeout time.Duration

	// FreshFor lets a GET or HEAD be answered with a 200 that the same caller got up
	// to this long ago, unless any write has gone through the Transport since. The
	// default, 0, is off. What is remembered takes at most 32 MiB.
	FreshFor time.Duration

	// The hooks are optional, and are called concurrently. They must not change
	// what they are given, nor read a request's Body.

	// Classify overrules what a response means. resp.Body holds the first 16 KiB or
	// so of the body, decompressed, and the caller still gets all of it. The zero
	// Verdict leaves the decision to Sluice.
	Classify func(resp *http.Response) Verdict
	// Route names the route of a request, for an API whose paths do not, such as
	// one that takes its action in a header. "" means the method and the path
	// without its ids, as it does after 256 different names on one quota.
	Route func(*http.Request) string
	// Limit names the quota of a request, for limits that go by account or span
	// hosts. "" means the host. The name labels metrics, so must hold no secret.
	Limit func(*http.Request) string
}

// Transport is an http.RoundTripper that paces, shares and repeats requests. It is
// safe for concurrent use, and lives until its System is closed.
type Transport struct {
	client       *wire.Client
	route, limit func(*http.Request) string
	freshness    wire.Freshness
}

// NewTransport adds the batchers of a Transport to sys: http_shared_read and
// http_paced_call. Those of a second Transport in one System end in "_2". Its
// error names the field at fault.
func NewTransport(sys *actors.System, cfg Config) (*Transport, error) {
	if cfg.FreshFor < 0 {
		return nil, fmt.Errorf("httpexec: FreshFor is negative (%v)", cfg.FreshFor)
	}
	t := &Transport{route: cfg.Route, limit: cfg.Limit}
	rules := wire.Rules{KeepSpelling: true, AnyURL: cfg.Base != nil, Patient: cfg.AttemptTimeout == 0}
	if cfg.Classify != nil {
		rules.Judge = overruleWith(cfg.Classify)
	}
	if cfg.FreshFor > 0 {
		t.freshness = rememberReads(&rules, cfg.FreshFor)
	}
	var err error
	t.client, err = wire.New(sys, wire.Config{
		Base: cfg.Base, Quota: cfg.Quota, Strategy: cfg.Strategy, AttemptTimeout: cfg.AttemptTimeout,
		ReadsName: "http_shared_read", CallsName: "http_paced_call", Rules: rules,
	})
	if err != nil {
		return nil, fmt.Errorf("httpexec: %w", err)
	}
	return t, nil
}

// doubtLasts is how long a write whose outcome is unknown is taken to be still on
// its way. Gateways commonly give up on a server after a minute.
const doubtLasts = time.Minute

// rememberReads returns the freshness of every read. Nothing is known of what a
// write changes, or of which hosts are one API, so each write outdates all reads.
func rememberReads(rules *wire.Rules, life time.Duration) wire.Freshness {
	writes := new(fresh.Writes)
	end := func(inDoubt bool) {
		var settled time.Time
		if inDoubt {
			settled = time.Now().Add(doubtLasts)
		}
		writes.End(settled)
	}
	rules.OnWrite = func(*wire.Request) func(bool) {
		writes.Begin()
		return end
	}
	rules.Keeps = func(r *wire.Reply) bool {
		return !wire.NoStore(r.Head.Header) && !slices.Contains(r.Head.Header["Vary"], "*")
	}
	return wire.Freshness{Kind: "http", For: life, Version: func() uint64 { return writes.Version(time.Now()) }}
}

// RoundTrip implements http.RoundTripper. Priority and tenant come from the
// request's context.
//
// Each caller gets its own response, with the API's status, headers and bytes.
// When retries end or a write's outcome is unknown, that is the last real response
// to the request. Only if there is none is an error returned, which matches
// messages.ErrOutcomeUnknown if a write may have taken effect and was not repeated.
func (t *Transport) RoundTrip(in *http.Request) (*http.Response, error) {
	if in == nil {
		return nil, errors.New("httpexec: the request is nil")
	}
	route, limit, err := t.names(in)
	if err != nil {
		if in.Body != nil {
			_ = in.Body.Close()
		}
		return nil, err
	}
	req, err := t.client.Capture(in)
	if err != nil {
		return nil, err
	}
	req.Route, req.Fresh = route, t.freshness
	if limit != "" {
		req.Quota = limit
	}
	return t.client.Respond(in, req, t.client.Do)
}

// names runs the hooks that say where a request belongs.
func (t *Transport) names(in *http.Request) (route, limit string, err error) {
	if t.client == nil {
		return "", "", errors.New("httpexec: the Transport must come from NewTransport")
	}
	if in.URL == nil { // Capture says so
		return "", "", nil
	}
	guard.Run(func() {
		if t.route != nil {
			route = t.route(in)
		}
		if t.limit != nil {
			limit = t.limit(in)
		}
	}, func(crash *messages.PanicError) { err = crash })
	return route, limit, err
}

// CloseIdleConnections passes the call on to Base, if it has that method.
func (t *Transport) CloseIdleConnections() {
	if t.client != nil {
		t.client.CloseIdleConnections()
	}
}

// Quotas returns the state of each quota that is in use or was lately, by name.
func (t *Transport) Quotas() []supervisor.Snapshot {
	if t.client == nil {
		return nil
	}
	return t.client.Quotas()
}
