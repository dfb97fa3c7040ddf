package httpexec_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
	"testing/synctest"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/httpexec"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

func TestNonsenseNamesItsField(t *testing.T) {
	sys := newFront(t, httpexec.Config{}).sys
	for field, cfg := range map[string]httpexec.Config{
		"FreshFor": {FreshFor: -1}, "AttemptTimeout": {AttemptTimeout: -1}, "Base": {Base: (*http.Transport)(nil)},
		"Rate": {Quota: supervisor.QuotaConfig{Rate: -1}}, "MaxAttempts": {Strategy: supervisor.Strategy{MaxAttempts: -1}},
	} {
		_, err := httpexec.NewTransport(sys, cfg)
		want(t, fmt.Sprint(err), strings.Contains(fmt.Sprint(err), field), true)
	}
	for _, sys := range []*actors.System{nil, {}} {
		_, err := httpexec.NewTransport(sys, httpexec.Config{})
		want(t, fmt.Sprint(err), strings.Contains(fmt.Sprint(err), "NewSystem"), true)
	}
	err := get(t, new(httpexec.Transport), "/").err
	want(t, fmt.Sprint(err), strings.Contains(fmt.Sprint(err), "NewTransport"), true)
}

func TestClassifyOverrulesWhatAResponseMeans(t *testing.T) {
	for name, tc := range map[string]struct {
		status  int
		verdict httpexec.Verdict
		method  string
		calls   int
		wait    time.Duration
	}{
		"a throttle in a 200":        {200, httpexec.Throttled(5 * time.Second), "POST", 2, 5 * time.Second},
		"a throttle with its header": {418, httpexec.Throttled(0), "POST", 2, 2 * time.Second},
		"a lock":                     {409, httpexec.Busy(), "POST", 2, 0},
		"a fault of a read":          {404, httpexec.Transient(), "GET", 2, 0},
		"a fault of a write":         {404, httpexec.Transient(), "POST", 1, 0},
		"a last word":                {429, httpexec.Final(), "GET", 1, 0},
		"no opinion":                 {429, httpexec.Verdict{}, "GET", 2, 2 * time.Second},
	} {
		run(t, name, func(t *testing.T) {
			start, base := time.Now(), firstThenOK(tc.status, "odd", "Retry-After", "2")
			f := newFront(t, httpexec.Config{Base: base, Classify: func(resp *http.Response) httpexec.Verdict {
				if string(must(io.ReadAll(resp.Body))) == "odd" && resp.Request.Method == tc.method {
					return tc.verdict
				}
				return httpexec.Verdict{}
			}})
			want(t, "body", send(f, request(t.Context(), tc.method, api, "")).body, []string{"odd", "done"}[tc.calls-1])
			want(t, "calls", base.calls(), tc.calls)
			wantBetween(t, "time", time.Since(start), tc.wait, tc.wait+time.Second)
		})
	}
}

func TestLimitGivesEachAccountItsOwnQuota(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFront(t, httpexec.Config{
			Base:  firstThenOK(429, "", "Retry-After", "60"),
			Limit: func(r *http.Request) string { return r.Header.Get("Account") },
		})
		start := time.Now()
		took := together(3, func(i int) time.Duration {
			time.Sleep(time.Duration(i) * time.Second)
			get(t, f, "/a", "Account", []string{"spent", "other", ""}[i])
			return time.Since(start).Round(time.Second)
		})
		want(t, "times", fmt.Sprint(took), "[1m0s 1s 2s]")
		var names []string
		for _, quota := range f.Quotas() {
			names = append(names, quota.Name)
		}
		want(t, "quotas", fmt.Sprint(names), "[127.0.0.1:1 other spent]")
	})
}

func TestAHookThatPanicsFailsOnlyItsRequest(t *testing.T) {
	name := func(r *http.Request) string {
		if r.URL.Path == "/bad" {
			panic("hook")
		}
		return ""
	}
	classify := func(resp *http.Response) httpexec.Verdict { name(resp.Request); return httpexec.Verdict{} }
	for hook, cfg := range map[string]httpexec.Config{"Route": {Route: name}, "Limit": {Limit: name}, "Classify": {Classify: classify}} {
		run(t, hook, func(t *testing.T) {
			cfg.Base = numbered()
			f, body := newFront(t, cfg), &tracked{Reader: strings.NewReader("{}")}
			_, crashed := errors.AsType[*messages.PanicError](send(f, must(http.NewRequestWithContext(t.Context(), http.MethodPost, api+"/bad", body))).err)
			want(t, "crashed", crashed, true)
			want(t, "closed", body.closed.Load(), 1)
			want(t, "the next", get(t, f, "/good").status, http.StatusOK)
		})
	}
}

func TestIdleHostsAreReleasedButNotOneThatSaidToWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFront(t, httpexec.Config{Base: firstThenOK(429, "", "Retry-After", "3600")})
		want(t, "the paused host", send(f, request(timeout(t, time.Second), http.MethodGet, api, "")).status, http.StatusTooManyRequests)
		for port := range 700 {
			send(f, request(t.Context(), http.MethodGet, fmt.Sprint("http://127.0.0.1:", 2+port), ""))
		}
		want(t, "quotas", len(f.Quotas()), 512)
		want(t, "it is kept", slices.ContainsFunc(f.Quotas(), func(q supervisor.Snapshot) bool { return !q.PausedUntil.IsZero() }), true)
		time.Sleep(7 * time.Hour)
		get(t, f, "/")
		want(t, "quotas after a quiet night", len(f.Quotas()), 1)
	})
}

func TestRouteTellsApartActionsThatShareAPath(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFront(t, httpexec.Config{
			Base:  firstThenOK(429, "", "Retry-After", "60"),
			Route: func(r *http.Request) string { return r.Header.Get("Action") },
		})
		start := time.Now()
		took := together(2, func(i int) time.Duration {
			time.Sleep(time.Duration(i) * time.Second)
			send(f, request(t.Context(), http.MethodPost, api, "", "Action", []string{"Run", "Describe"}[i]))
			return time.Since(start)
		})
		wantBetween(t, "the refused action", took[0], time.Minute, 62*time.Second)
		wantBetween(t, "the other", took[1], time.Second, 3*time.Second)
	})
}

func TestBaseDecidesWhichURLsCanBeSent(t *testing.T) {
	base := &http.Transport{}
	base.RegisterProtocol("file", http.NewFileTransportFS(fstest.MapFS{"a": {Data: []byte("text")}}))
	f := newFront(t, httpexec.Config{Base: base})
	want(t, "a scheme that Base knows", send(f, request(t.Context(), http.MethodGet, "file:///a", "")).body, "text")

	for _, f := range []*front{f, newFront(t, httpexec.Config{})} {
		err := send(f, request(t.Context(), http.MethodPost, "other://127.0.0.1:1", "")).err
		want(t, "one that it does not", fmt.Sprint(err), `Post "other://127.0.0.1:1": unsupported protocol scheme "other"`)
	}
}
