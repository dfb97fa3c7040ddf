package wire

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/permit"
)

// answer is a Base that gives every request the same response.
type answer http.Response

func (a *answer) RoundTrip(*http.Request) (*http.Response, error) {
	time.Sleep(time.Second)
	return &http.Response{StatusCode: a.StatusCode, Header: a.Header.Clone()}, nil
}

func newClient(t *testing.T, cfg Config) *Client {
	sys, _ := actors.NewSystem(actors.Config{})
	t.Cleanup(func() { _ = sys.Close(context.WithoutCancel(t.Context())) })
	cfg.ReadsName, cfg.CallsName = "reads", "calls"
	c, err := New(sys, cfg)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func (c *Client) request(method, path string) *Request {
	u, _ := url.Parse("http://127.0.0.1:1" + path)
	return c.NewRequest(method, u, http.Header{}, nil)
}

// listener is a call that keeps what it is told.
type listener struct {
	attempt.Call
	told permit.Signals
}

func (l *listener) Tell(signals permit.Signals) { l.told = signals }

func (l *listener) send(ctx context.Context, req *Request) error {
	_, err := req.client.Send(context.WithValue(ctx, attempt.CallKey{}, attempt.Call(l)), req)
	return err
}

func TestTheQuotaHearsOfAnnouncedLimitsUnderFewNames(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := &answer{StatusCode: http.StatusOK}
		c := newClient(t, Config{Base: base})
		for n := range maxNames + 1 {
			base.Header = http.Header{"X-Ratelimit-Remaining": {"7"}, "X-Ratelimit-Bucket": {fmt.Sprint(n)}}
			want := permit.Signals{Announced: true, Remaining: 7}
			if n < maxNames {
				want.Scope = fmt.Sprint(n)
			}
			var call listener
			if err := call.send(t.Context(), c.request("GET", "/")); err != nil || call.told != want {
				t.Fatalf("got %+v and %v, want %+v", call.told, err, want)
			}
		}
	})
}

func TestATargetNamesTheRouteAndTheObject(t *testing.T) {
	c := newClient(t, Config{})
	get, again, other := c.request("GET", "/things/1").Target(), c.request("DELETE", "/things/1").Target(), c.request("GET", "/things/2").Target()
	if get.Route != "GET /things/*" || get.Route != other.Route || get.Object != again.Object || get.Object == other.Object || !get.Transport {
		t.Errorf("got %+v, %+v and %+v", get, again, other)
	}
	if create, action := c.request("POST", "/things").Target(), c.request("POST", "/things/1/stop").Target(); create.Object != 0 || action.Object == 0 {
		t.Errorf("got %+v and %+v", create, action)
	}
	for name, want := range map[string]string{"Describe": "Describe", strings.Repeat("x", maxNameLength+1): "POST /"} {
		named := c.request("POST", "/")
		if named.Route = name; named.Target().Route != want {
			t.Errorf("got %+v, want %q", named.Target(), want)
		}
	}
}

func TestPrincipalsShareAQuotaAndNothingElse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newClient(t, Config{})
		for range 2 { // the second time from memory
			statuses := map[string]func(context.Context) (*Reply, error){}
			for _, who := range []string{"a", "b"} {
				req := c.request("GET", "/")
				req.Principal, req.Base = who, &answer{StatusCode: http.StatusOK, Header: http.Header{"Who": {who}}}
				req.Fresh = Freshness{For: time.Hour, Version: func() uint64 { return 1 }}
				statuses[who] = c.Submit(t.Context(), req).Await
			}
			for who, await := range statuses {
				if r, err := await(t.Context()); err != nil || r.Head.Header.Get("Who") != who {
					t.Errorf("%s got %+v, %v", who, r, err)
				}
			}
		}
		if quotas := c.Quotas(); len(quotas) != 1 {
			t.Errorf("got the quotas %+v", quotas)
		}
	})
}

func TestOnlyDoubtPassesFromAMergedWriteToItsParts(t *testing.T) {
	for status, passes := range map[int]bool{http.StatusBadGateway: true, http.StatusBadRequest: false} {
		synctest.Test(t, func(t *testing.T) {
			part := newClient(t, Config{Base: &answer{StatusCode: status}}).request("PATCH", "/pool")
			merged := part.Sibling("PATCH", "/pool", nil, []byte("{}"))
			merged.StandsFor = []*Request{part}
			if f := Bare(new(listener).send(t.Context(), merged)); f.ErrorType() != fmt.Sprint(status) {
				t.Errorf("got %v", f)
			}
			if got := part.lastReply(Unknown(context.DeadlineExceeded)); (got != nil) != passes {
				t.Errorf("after %d, the part has %+v", status, got)
			}
		})
	}
}

func TestAFreshReadJoinsAcrossAWriteThatItCannotSeeButNoOldCall(t *testing.T) {
	for life, joins := range map[time.Duration]bool{time.Hour: true, 400 * time.Millisecond: false, 0: false} {
		synctest.Test(t, func(t *testing.T) {
			c := newClient(t, Config{Base: &answer{StatusCode: http.StatusOK}})
			read := func() *Request {
				req := c.request("GET", "/")
				req.Fresh = Freshness{For: life, Steady: true, Version: func() uint64 { return 1 }}
				return req
			}
			first := read()
			c.Submit(t.Context(), first)
			time.Sleep(500 * time.Millisecond)
			c.Wrote(c.request("POST", "/other"))
			if r, err := c.Submit(t.Context(), read()).Await(t.Context()); err != nil || (r.To == first) != joins {
				t.Errorf("fresh for %v: got %+v, %v", life, r, err)
			}
		})
	}
}
