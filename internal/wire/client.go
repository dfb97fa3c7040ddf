// Package wire is the HTTP layer under httpexec and ibmexec: all that is true of
// any HTTP API.
//
// [Client.Capture] copies an http.Request into a [Request]. A batcher carries
// that to a handler, which calls [Client.Send] once for each permit. Send reads
// the response into a [Reply] or a [Failure], and [Client.Respond] turns either
// into the caller's own http.Response. [Client.Do] has the batchers that suit any
// request. An API that can do better adds its own with [Start].
package wire

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/internal/fresh"
	"github.com/sluice-actors/sluice/internal/hint"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

// Config describes a [Client].
type Config struct {
	// Base sends the calls. Nil means one from [NewBase], whose connections are
	// dropped when the System closes.
	Base http.RoundTripper
	// Quota is the pattern of each quota.
	Quota          supervisor.QuotaConfig
	Strategy       supervisor.Strategy
	AttemptTimeout time.Duration
	// ReadsName and CallsName name the batchers of shared reads and of the rest.
	ReadsName, CallsName string
	Rules                Rules
}

// Rules is what is true of one API only. Each field is optional.
type Rules struct {
	// Incidental headers differ between requests without changing their meaning.
	// Those of tracing always are.
	Incidental []string
	// KeepSpelling sends header names as the caller spelled them, and not in
	// canonical form.
	KeepSpelling bool
	// AnyURL leaves it to Base to refuse a URL that has no host or is not HTTP's.
	AnyURL bool
	// Patient lets the deadline of a caller of Respond overrule the AttemptTimeout,
	// where no other try is likely to do better.
	Patient bool
	// Resend edits the header of each try after the first, and of a sibling.
	Resend func(http.Header)
	// Judge may overrule what package hint makes of a response.
	Judge func(*Reply, hint.Verdict) hint.Verdict
	// Describe returns the error that gives a Failure its text, and that it
	// unwraps to. That error should unwrap to the Cause.
	Describe func(*Failure) error
	// OnWrite is called before each send of a request that is not Safe, and end
	// after it, before its caller is answered.
	OnWrite func(*Request) (end func(inDoubt bool))
	// Keeps may forbid a successful read to be remembered.
	Keeps func(*Reply) bool
}

// Client sends HTTP requests through batchers. It is safe for concurrent use,
// and lives until its System is closed.
type Client struct {
	cfg     Config
	system  *actors.System
	reads   *Reads
	calls   *actors.Batcher[*Write, *Reply]
	hosts   hosts
	epoch   writeEpoch
	started time.Time

	memory, failedReads memory
}

// defaultAttemptTimeout is that of actors.Options.
const defaultAttemptTimeout = 30 * time.Second

// New adds the batchers of a Client to sys. Its error names the field at fault.
func New(sys *actors.System, cfg Config) (*Client, error) {
	if _, err := supervisor.NewQuota(cfg.Quota); err != nil {
		return nil, fmt.Errorf("the Quota: %w", err)
	}
	if isNilPointer(cfg.Base) {
		return nil, errors.New("the Base is a nil pointer")
	}
	cfg.AttemptTimeout = cmp.Or(cfg.AttemptTimeout, defaultAttemptTimeout)
	cfg.Rules.Incidental = slices.Concat(tracingHeaders, cfg.Rules.Incidental)
	c := &Client{cfg: cfg, system: sys, hosts: hosts{pattern: cfg.Quota}, started: time.Now()}
	c.memory.cache, c.failedReads.cache = fresh.NewCache[*Reply](MaxRemembered), fresh.NewCache[*Reply](maxFailedReads)

	// Neither batcher gains anything from waiting.
	var err error
	if c.reads, err = c.NewReads(Window{Name: cfg.ReadsName, IdleTimeout: time.Millisecond, MaxTimeout: 200 * time.Millisecond}); err != nil {
		return nil, err
	}
	c.calls, err = Start(c, actors.Options[*host, *Write, *Reply]{
		Name: cfg.CallsName, MaxItems: 1,
		Key:      func(w *Write) *host { return w.destination().host },
		QuotaOf:  func(h *host) *supervisor.Quota { return h.quota },
		Each:     c.SendWrite,
		OnOrphan: func(_ *Write, r *Reply) { r.Discard() },
	})
	if err != nil {
		return nil, err
	}
	if cfg.Base == nil {
		c.cfg.Base = NewBase(cfg.Quota.MaxInFlight)
		sys.OnClose(c.CloseIdleConnections)
	}
	sys.OnClose(c.memory.close)
	sys.OnClose(c.failedReads.close)
	return c, nil
}

// Start adds a batcher with the Strategy and AttemptTimeout of c. If its name is
// taken, it gets one that ends in "_2", or the next number that is free.
func Start[K comparable, In any](c *Client, opts actors.Options[K, In, *Reply]) (*actors.Batcher[In, *Reply], error) {
	opts.Strategy, opts.AttemptTimeout = c.cfg.Strategy, c.cfg.AttemptTimeout
	for name, n := opts.Name, 2; ; n++ {
		if b, err := actors.NewBatcher(c.system, opts); !errors.Is(err, actors.ErrNameTaken) {
			return b, err
		}
		opts.Name = fmt.Sprintf("%s_%d", name, n)
	}
}

// Reads returns the batcher of shared reads that Do and Submit use.
func (c *Client) Reads() *Reads { return c.reads }

// Do is the dispatch for [Client.Respond] that suits any request: it is shared if
// it is a read, and otherwise paced, and repeated as far as is safe.
func (c *Client) Do(ctx context.Context, req *Request) (*Reply, error) {
	if req.Shareable() {
		return c.reads.Do(ctx, req)
	}
	req.Streams = true
	return c.calls.Do(ctx, &Write{Request: req})
}

// Submit is Do for a caller that needs the whole body in the Reply.
func (c *Client) Submit(ctx context.Context, req *Request) *messages.Future[*Reply] {
	if req.Shareable() {
		return c.reads.Submit(ctx, req)
	}
	return c.calls.Submit(ctx, &Write{Request: req})
}

// CloseIdleConnections passes the call on to Base, if it has that method.
func (c *Client) CloseIdleConnections() {
	if base, ok := c.cfg.Base.(interface{ CloseIdleConnections() }); ok {
		base.CloseIdleConnections()
	}
}
