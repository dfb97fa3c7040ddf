package httpexec_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice-actors/sluice/httpexec"
)

// numbered answers a read after a second, with the number of its call.
func numbered(headers ...string) *mock {
	return newMock(func(n int, r *http.Request) (*http.Response, error) {
		if r.Method == http.MethodGet {
			time.Sleep(time.Second)
		}
		return respond(http.StatusOK, fmt.Sprint(n), headers...)
	})
}

func TestIdenticalReadsShareACallButNotAResponse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := numbered("X-Thing", "original")
		f := newFront(t, httpexec.Config{Base: base})
		for _, got := range together(50, func(i int) result { return get(t, f, "/pricing", "X-Request-Id", fmt.Sprint(i)) }) {
			want(t, "response", got.body+got.header.Get("X-Thing"), "1original")
			got.header["X-Thing"][0] = "changed"
		}
		want(t, "calls", base.calls(), 1)
	})
}

func TestReadsOnDifferentTermsAreNotShared(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := numbered()
		f := newFront(t, httpexec.Config{Base: base, Limit: func(*http.Request) string { return "one" }})
		reads := [][]string{
			{api}, {api + "?a"}, {api + "/a/b"}, {api + "/a%2Fb"}, {"https://127.0.0.1:1"}, {"http://127.0.0.1:2"}, {"http://u:p@127.0.0.1:1"},
			{api, "Authorization", "a"}, {api, "Cookie", "a"}, {api, "Range", "bytes=0-1"}, {api, "User-Agent", "a"},
			{api, "Cache-Control", "no-cache"}, {api, "Cache-Control", "no-cache"},
		}
		together(len(reads), func(i int) result {
			return send(f, request(t.Context(), http.MethodGet, reads[i][0], "", reads[i][1:]...))
		})
		want(t, "calls", base.calls(), len(reads))
	})
}

func TestStrangersDoNotShareACookie(t *testing.T) {
	for header, calls := range map[string]int{"Accept: a": 3, "Cookie: language=en": 3, "Cookie: session=0": 1, "Authorization: a": 1} {
		run(t, header, func(t *testing.T) {
			headers := strings.Split(header, ": ")
			base := numbered("Set-Cookie", "session=1")
			f := newFront(t, httpexec.Config{Base: base, FreshFor: time.Hour})
			bodies := map[string]bool{}
			for _, got := range append(together(2, func(int) result { return get(t, f, "/login", headers...) }), get(t, f, "/login", headers...)) {
				bodies[got.body+got.header.Get("Set-Cookie")] = true
			}
			want(t, "sessions", len(bodies), calls)
			want(t, "calls", base.calls(), calls)
		})
	}
}

func TestAReadNeverJoinsACallFromBeforeAWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFront(t, httpexec.Config{Base: numbered()})
		got := together(2, func(i int) string {
			if i == 1 {
				time.Sleep(ms)
				send(f, request(t.Context(), http.MethodPost, api+"/other", ""))
			}
			return get(t, f, "/a").body
		})
		want(t, "the reads' calls", fmt.Sprint(got), "[1 3]")
	})
}

func TestTheHeadOfAHugeObjectIsShared(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := newMock(func(int, *http.Request) (*http.Response, error) {
			time.Sleep(time.Second)
			return &http.Response{StatusCode: http.StatusOK, ContentLength: 1 << 40, Body: io.NopCloser(http.NoBody)}, nil
		})
		f := newFront(t, httpexec.Config{Base: base})
		together(3, func(int) result { return send(f, request(t.Context(), http.MethodHead, api, "")) })
		want(t, "calls", base.calls(), 1)
	})
}

func TestStrangersDoNotShareTheCookieOfAFailure(t *testing.T) {
	for name, lastAnswered := range map[string]int{"every try is answered": 100, "later tries are not": 1} {
		run(t, name, func(t *testing.T) {
			base := newMock(func(n int, _ *http.Request) (*http.Response, error) {
				if time.Sleep(50 * ms); n > lastAnswered {
					return nil, io.ErrUnexpectedEOF
				}
				return respond(http.StatusInternalServerError, "sorry", "Set-Cookie", fmt.Sprint("session=", n))
			})
			f := newFront(t, httpexec.Config{Base: base})
			holders := map[string]int{}
			for _, got := range together(8, func(int) result { return get(t, f, "/login") }) {
				want(t, "body", got.body, "sorry")
				holders[got.header.Get("Set-Cookie")]++
			}
			delete(holders, "")
			wantBetween(t, "cookies", len(holders), 1, 8)
			for cookie, n := range holders {
				want(t, "callers with "+cookie, n, 1)
			}
			wantBetween(t, "calls", base.calls(), 2, 10)
		})
	}
}
