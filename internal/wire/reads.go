package wire

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/fresh"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

// Window is the name and the window of a [Reads], as in actors.Options. The first
// read of its kind never waits for it.
type Window struct {
	Name                    string
	IdleTimeout, MaxTimeout time.Duration
	MaxItems                int
}

// Reads is a batcher in which identical reads that overlap share one call.
type Reads struct {
	client  *Client
	batcher *actors.Batcher[*read, *Reply]
	flights flights
}

// readKey is equal for reads that may share a call.
type readKey struct {
	host    *host
	terms   string // see Request.terms
	streams bool
	// A read whose Freshness is Steady can join any call that is as good:
	// one at its version, and from the same period of its Fresh.For. For any other
	// read, period is 0, and version is the epoch.
	version    uint64
	period     int64
	generation int   // see hedge.go
	alone      *read // set if no other may share it
}

// read is a request in a Reads. It is also the context that it is submitted with,
// since a Share handler is given only a key and the context of its oldest caller.
type read struct {
	context.Context
	req *Request
	key readKey
}

type readContextKey struct{}

// Value implements context.Context.
func (r *read) Value(key any) any {
	if key == (readContextKey{}) {
		return r
	}
	return r.Context.Value(key)
}

// Target implements permit.Targeted.
func (r *read) Target() permit.Target { return r.req.Target() }

// NewReads adds a batcher of shared reads on the quotas of c.
func (c *Client) NewReads(w Window) (*Reads, error) {
	rs := &Reads{client: c}
	var err error
	rs.batcher, err = Start(c, actors.Options[readKey, *read, *Reply]{
		Name: w.Name, IdleTimeout: w.IdleTimeout, MaxTimeout: w.MaxTimeout, MaxItems: w.MaxItems, Eager: true,
		Key:      func(r *read) readKey { return r.key },
		QuotaOf:  func(key readKey) *supervisor.Quota { return key.host.quota },
		Share:    rs.send,
		OnOrphan: func(_ *read, r *Reply) { r.Discard() },
	})
	return rs, err
}

// Do answers req, which must be Shareable, for [Client.Respond].
func (rs *Reads) Do(ctx context.Context, req *Request) (*Reply, error) {
	req.Streams = true
	if r := rs.recall(ctx, req); r != nil {
		return r, nil
	}
	r := rs.newRead(ctx, req)
	h := rs.watch(r)
	return h.settle(rs.batcher.Do(r, r))
}

// Submit is Do for a caller that needs the whole body in the Reply.
func (rs *Reads) Submit(ctx context.Context, req *Request) *messages.Future[*Reply] {
	if r := rs.recall(ctx, req); r != nil {
		return messages.Resolved(r, nil)
	}
	return rs.submit(rs.newRead(ctx, req))
}

func (rs *Reads) submit(r *read) *messages.Future[*Reply] {
	caller := r.Context
	h := rs.watch(r)
	first := rs.batcher.Submit(r, r)
	if h == nil {
		return first
	}
	var answer messages.Promise[*Reply]
	answer.Bind(caller)
	first.Notify(func(reply *Reply, err error) { answer.Resolve(h.settle(reply, err)) })
	return answer.Future()
}

func (rs *Reads) recall(ctx context.Context, req *Request) *Reply {
	if req.Fresh.For <= 0 || ctx.Err() != nil {
		return nil
	}
	return rs.client.Recall(req)
}

func (rs *Reads) newRead(ctx context.Context, req *Request) *read {
	c := rs.client
	r := &read{Context: ctx, req: req, key: readKey{host: req.destination().host, streams: req.Streams}}
	if req.wantsOrigin() {
		r.key.alone = r
		return r
	}
	req.sharedSince = time.Now()
	r.key.terms, r.key.version = req.terms(), c.epoch.current()
	if req.Fresh.Steady && req.Fresh.For > 0 && req.Cacheable() {
		if version := req.Fresh.Version(); version != fresh.Unsettled {
			r.key.version, r.key.period = version, 1+int64(req.sharedSince.Sub(c.started)/req.Fresh.For)
		}
	}
	r.key = rs.flights.avoidLate(r.key)
	return r
}

// doAlone sends a read whose shared call has given its reply to another. If that was
// for its body, which was still coming, the read takes whichever is first: its own
// response, or the whole of that body. It has lost time, and may have none for a call.
func (rs *Reads) doAlone(ctx context.Context, req *Request, taken *Reply) (*Reply, error) {
	ctx, withdraw := context.WithCancel(ctx)
	defer withdraw()
	if taken.rest != nil {
		go func() {
			if _, _ = taken.rest.source.Wait(ctx, rs.client.cfg.AttemptTimeout); taken.completed() != nil {
				withdraw()
			}
		}()
	}
	r := &read{Context: ctx, req: req, key: readKey{host: req.destination().host}}
	r.key.alone = r
	reply, err := rs.batcher.Do(r, r)
	if whole := taken.completed(); errors.Is(err, context.Canceled) && whole != nil {
		return whole, nil
	}
	return reply, err
}

// sharesWith reports whether r is a read whose response is as good for other.
func (r *Request) sharesWith(other *Request) bool {
	return !r.sharedSince.IsZero() && !other.sharedSince.IsZero() && r.terms() == other.terms()
}

// startsSession reports whether resp gives a stranger a cookie that it did not
// have. Two callers that look alike must not come to share that.
func (r *Request) startsSession(resp *http.Response) bool {
	if r.Signer != nil || r.Header["Authorization"] != nil {
		return false
	}
	return slices.ContainsFunc(resp.Header["Set-Cookie"], func(line string) bool {
		name, _, _ := strings.Cut(line, "=")
		_, err := (&http.Request{Header: r.Header}).Cookie(strings.TrimSpace(name))
		return err != nil
	})
}

func (rs *Reads) send(ctx context.Context, key readKey) (*Reply, error) {
	c, req := rs.client, ctx.Value(readContextKey{}).(*read).req
	defer rs.flights.end(key, rs.flights.begin(key, req))
	c.epoch.readBegins()
	var version uint64
	if req.Fresh.For > 0 {
		version = req.Fresh.Version()
	}
	r, err := c.Send(ctx, req)
	if err == nil {
		c.Remember(req, r, version)
	} else if f := Refused(err); f != nil {
		c.Remember(req, f.Reply, version)
	} else if f, ok := attempt.Own[*Failure](err); ok && f.Reply != nil && key.alone == nil {
		c.noteFailedRead(req, f.Reply)
	}
	return r, Repeatable(err)
}

// writeEpoch keeps a read from joining a call that began before a write ended.
// It only advances if a read has begun since it last did, so that reads which
// wait behind a flood of writes still find each other.
type writeEpoch struct {
	state atomic.Uint64 // twice the epoch, plus one if a read has begun in it
}

func (e *writeEpoch) current() uint64 { return e.state.Load() / 2 }

func (e *writeEpoch) readBegins() { e.state.Or(1) }

func (e *writeEpoch) writeEnds() {
	if state := e.state.Load(); state%2 == 1 {
		e.state.CompareAndSwap(state, state+1) // if this fails, another write has done it
	}
}
