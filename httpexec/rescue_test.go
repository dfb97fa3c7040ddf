package httpexec_test

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/httpexec"
)

// halfway is a response that stops in the middle of its body for a while.
type halfway struct {
	body, etag string
	pause      time.Duration
	cut        bool // it breaks after the pause
}

// inTurn answers the first call with first, and all others with later.
func inTurn(first, later halfway) *mock {
	return newMock(func(n int, r *http.Request) (*http.Response, error) {
		h := later
		if n == 1 {
			h = first
		}
		time.Sleep(50 * ms)
		resp, err := respond(http.StatusOK, h.body, "Etag", h.etag)
		body, w := io.Pipe()
		resp.Body = body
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
	const callers, thing = 20, "0123456789"
	whole, cut := halfway{body: thing}, halfway{body: thing, pause: time.Second, cut: true}
	for name, c := range map[string]struct {
		first, later halfway
		deadline     time.Duration
		whole, calls int
	}{
		"it is cut":                      {cut, whole, 0, callers - 1, 2},
		"it stalls":                      {halfway{body: thing, pause: time.Hour}, whole, 5 * time.Second, callers - 1, 2},
		"it stalls, without a deadline":  {halfway{body: thing, pause: time.Hour}, whole, 0, callers - 1, 2},
		"all are slow, but in time":      {halfway{body: thing, pause: 4 * time.Second}, halfway{body: thing, pause: 4 * time.Second}, 5 * time.Second, callers, 3},
		"it is slow, with time to spare": {halfway{body: thing, pause: time.Second}, whole, time.Minute, callers, 1},
		"the next has another start":     {cut, halfway{body: "x123456789"}, 0, 0, 2},
		"the next has another length":    {cut, halfway{body: thing + "x"}, 0, 0, 2},
		"the next is of another version": {cut, halfway{body: "012345678x", etag: "2"}, 0, 0, 2},
	} {
		run(t, name, func(t *testing.T) {
			base := inTurn(c.first, c.later)
			f, got := newFront(t, httpexec.Config{Base: base}), 0
			for _, r := range together(callers, func(int) result {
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
