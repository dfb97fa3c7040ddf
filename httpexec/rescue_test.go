package httpexec_test

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice-actors/sluice/httpexec"
)

// halfway is a response that stops in the middle of its body for a while.
type halfway struct {
	status       int // 0 for 200
	body         string
	headers      []string
	think, pause time.Duration // before the head, and in the body
	chunked      bool
	cut          bool // it breaks after the pause
}

const thing = "0123456789"

var cut = halfway{body: thing, pause: time.Second, cut: true}

// inTurn answers the first call with first, and all others with later.
func inTurn(first, later halfway) *mock {
	return newMock(func(n int, r *http.Request) (*http.Response, error) {
		h := later
		if n == 1 {
			h = first
		}
		select {
		case <-time.After(50*ms + h.think):
		case <-r.Context().Done():
			return nil, r.Context().Err()
		}
		resp, err := respond(cmp.Or(h.status, http.StatusOK), h.body, h.headers...)
		body, w := io.Pipe()
		if resp.Body = body; h.chunked {
			resp.ContentLength = -1
		}
		go func() {
			_, _ = io.WriteString(w, h.body[:len(h.body)/2])
			select {
			case <-time.After(h.pause):
			case <-r.Context().Done():
				h.cut = true
			}
			if h.cut {
				_ = w.CloseWithError(io.ErrUnexpectedEOF)
				return
			}
			_, _ = io.WriteString(w, h.body[len(h.body)/2:])
			_ = w.Close()
		}()
		return resp, err
	})
}

func TestAReadDoesNotFailWithTheBodyOfAnothersCall(t *testing.T) {
	const callers, all = 20, 19 // but for the one whose call it is
	whole, stalled := halfway{body: thing}, halfway{body: thing, pause: time.Hour}
	chunked := halfway{body: thing, think: 2150 * ms, pause: 500 * ms, chunked: true}
	with := func(h halfway, headers ...string) halfway {
		h.headers = headers
		return h
	}
	for name, c := range map[string]struct {
		first, later halfway
		deadline     time.Duration
		whole, calls int
	}{
		"it is cut":                                        {cut, whole, 0, all, 2},
		"it stalls":                                        {stalled, whole, 5 * time.Second, all, 2},
		"it stalls, without a deadline":                    {stalled, whole, 0, all, 2},
		"it stalls after a late head":                      {halfway{body: thing, think: 2 * time.Second, pause: time.Hour}, halfway{body: thing, think: 2 * time.Second}, 5 * time.Second, all, callers / 2},
		"an error stalls":                                  {halfway{status: 404, body: thing, pause: time.Hour}, halfway{status: 404, body: thing}, 10 * time.Second, all, 2},
		"all are slow, but in time":                        {halfway{body: thing, pause: 4 * time.Second}, halfway{body: thing, pause: 4 * time.Second}, 5 * time.Second, callers, 3},
		"it is slow, and the next differs":                 {halfway{body: thing, pause: 4 * time.Second}, halfway{body: "x123456789"}, 5 * time.Second, callers, 2},
		"it is slow, with time to spare":                   {halfway{body: thing, pause: time.Second}, whole, time.Minute, callers, 1},
		"the next has another request id":                  {with(cut, "X-Request-Id", "1"), with(whole, "X-Request-Id", "2"), 0, all, 2},
		"the next has other counts and times":              {with(cut, "X-Rate-Limit-Reset", "1", "X-Amzn-Requestid", "1", "Traceparent", "1", "Cf-Ray", "1"), with(whole, "X-Runtime", "2"), 0, all, 2},
		"the next was updated at another time":             {with(cut, "X-Updated-At", "1"), with(whole, "X-Updated-At", "2"), 0, 0, 2},
		"it is cut while it is sent again":                 {halfway{body: thing, pause: 3 * time.Second, cut: true}, halfway{body: thing, think: time.Second}, 5 * time.Second, all, 2},
		"the next outlasts the AttemptTimeout":             {cut, halfway{body: thing, think: 35 * time.Second}, 10 * time.Minute, all, 3},
		"it is chunked, and two calls would take too long": {chunked, chunked, 5 * time.Second, callers, callers},
		"the next has the same ETag":                       {with(cut, "Etag", `"1"`, "X-Served-By", "1"), with(whole, "Etag", `"1"`, "X-Served-By", "2"), 0, all, 2},
		"the next has another ETag":                        {with(cut, "Etag", `"1"`), with(whole, "Etag", `"2"`), 0, 0, 2},
		"the next has another checksum":                    {with(cut, "X-Goog-Hash", "1"), with(whole, "X-Goog-Hash", "2"), 0, 0, 2},
		"the next has another start":                       {cut, halfway{body: "x123456789"}, 0, 0, 2},
		"the next has another length":                      {cut, halfway{body: thing + "x"}, 0, 0, 2},
		"the next starts a session":                        {with(cut, "Etag", `"1"`), with(whole, "Etag", `"1"`, "Set-Cookie", "id=1"), 0, 0, 2},
	} {
		run(t, name, func(t *testing.T) {
			base := inTurn(c.first, c.later)
			f, got := newFront(t, httpexec.Config{Base: base}), 0
			for _, r := range together(callers, func(i int) result {
				time.Sleep(time.Duration(i) * time.Microsecond)
				ctx := t.Context()
				if c.deadline > 0 {
					ctx = timeout(t, c.deadline)
				}
				return send(f, request(ctx, http.MethodGet, api, ""))
			}) {
				if r.readErr == nil {
					got++
					want(t, "body", r.body, thing)
				}
				want(t, "what was read is the start of the first body", strings.HasPrefix(thing, r.body), true)
			}
			want(t, "whole bodies", got, c.whole)
			wantBetween(t, "calls", base.calls(), min(2, c.calls), c.calls)
		})
	}
}

// borrowed returns the body of a read that has joined another's call.
func borrowed(ctx context.Context, t *testing.T, base *mock) io.ReadCloser {
	f := newFront(t, httpexec.Config{Base: base})
	go get(t, f, "")
	time.Sleep(ms)
	return must(f.RoundTrip(request(ctx, http.MethodGet, api, ""))).Body //nolint:bodyclose // the test ends it in its own way
}

func TestABodyThatEndsWellIsKeptForAReaderThatTakesItsTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		body := borrowed(timeout(t, 5*time.Second), t, inTurn(halfway{body: thing, pause: 3 * time.Second}, halfway{body: "012345678x"}))
		time.Sleep(4 * time.Second)
		want(t, "body", string(must(io.ReadAll(body))), thing)
	})
}

func TestAReaderThatLeavesWhileItIsSentAgainGetsItsOwnReason(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(2*time.Second, cancel)
		_, err := io.ReadAll(borrowed(ctx, t, inTurn(cut, halfway{body: thing, pause: time.Hour})))
		want(t, err.Error(), errors.Is(err, context.Canceled), true)
	})
}

func TestABodyThatGoesOnInASecondResponseCanBeClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		body, start := borrowed(t.Context(), t, inTurn(cut, halfway{body: thing})), make([]byte, 7)
		must(io.ReadFull(body, start))
		want(t, "closing", body.Close(), nil)
		n, err := body.Read(start)
		want(t, "a read after Close fails", n == 0 && err != nil && !errors.Is(err, io.EOF), true)
	})
}

func TestABodyMayPauseForAsLongAsItsCallersDeadlineAllows(t *testing.T) {
	for _, method := range []string{http.MethodGet, http.MethodPost} {
		run(t, method, func(t *testing.T) {
			f := newFront(t, httpexec.Config{Base: inTurn(halfway{body: thing, pause: 40 * time.Second}, cut)})
			want(t, "body", send(f, request(timeout(t, time.Minute), method, api, "")).body, thing)
		})
	}
}
