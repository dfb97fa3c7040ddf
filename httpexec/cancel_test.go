package httpexec_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice-actors/sluice/httpexec"
)

// cancelledAfter returns a request whose Cancel channel is closed after d.
func cancelledAfter(t *testing.T, d time.Duration, method string) *http.Request {
	req, cancel := request(t.Context(), method, api, ""), make(chan struct{})
	req.Cancel = cancel //nolint:staticcheck // deprecated, but net/http obeys it
	if d == 0 {
		close(cancel)
	} else {
		time.AfterFunc(d, func() { close(cancel) })
	}
	return req
}

func TestTheCancelChannelEndsARequest(t *testing.T) {
	for _, method := range []string{http.MethodGet, http.MethodPost} {
		for after, calls := range map[time.Duration]int{0: 0, time.Second: 1} {
			run(t, fmt.Sprint(method, after), func(t *testing.T) {
				base, start := thinking(10*time.Second, nil), time.Now()
				err := send(newFront(t, httpexec.Config{Base: base}), cancelledAfter(t, after, method)).err
				want(t, fmt.Sprint(err), errors.Is(err, context.Canceled) && strings.Contains(err.Error(), "request canceled"), true)
				want(t, "time", time.Since(start), after)
				want(t, "calls", base.calls(), calls)
			})
		}
	}
}

func TestTheCancelChannelEndsAStreamAndNothingElseDoes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFront(t, httpexec.Config{Base: inMemory(t, false, func(_ int, conn net.Conn) {
			serveConn(conn, func(w http.ResponseWriter, r *http.Request) {
				_, _ = io.WriteString(w, "start")
				_ = http.NewResponseController(w).Flush()
				<-r.Context().Done()
			})
		})})
		req, start := cancelledAfter(t, time.Minute, http.MethodGet), time.Now()
		got := send(f, req.WithContext(timeout(t, time.Hour)))
		want(t, "body", got.body, "start")
		want(t, "error", fmt.Sprint(got.readErr), "net/http: request canceled")
		want(t, "time", time.Since(start), time.Minute)
	})
}

// http.Client closes the Cancel channel at its Timeout, beside ending the context.
func TestAClientsTimeoutIsNoCancellation(t *testing.T) {
	for range 20 {
		synctest.Test(t, func(t *testing.T) {
			f := newFront(t, httpexec.Config{Base: newMock(func(n int, r *http.Request) (*http.Response, error) {
				if n == 1 {
					return respond(http.StatusBadGateway, "")
				}
				<-r.Context().Done()
				return nil, r.Context().Err()
			})})
			resp, err := (&http.Client{Transport: f, Timeout: 10 * time.Second}).Do(request(t.Context(), http.MethodGet, api, ""))
			if err != nil {
				t.Fatalf("got %v, and not the last response", err)
			}
			want(t, "closing", resp.Body.Close(), nil)
			want(t, "status", resp.StatusCode, http.StatusBadGateway)
		})
	}
}

func TestTheCancelChannelEndsARequestWhoseBodyIsHeld(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base, start := thinking(0, nil), time.Now()
		req := cancelledAfter(t, 10*ms, http.MethodPost)
		body, silent := io.Pipe()
		req.Body, req.GetBody = body, nil
		err := send(newFront(t, httpexec.Config{Base: base}), req).err
		want(t, fmt.Sprint(err), errors.Is(err, context.Canceled) && strings.Contains(err.Error(), "request canceled"), true)
		want(t, "time", time.Since(start), 10*ms)
		want(t, "calls", base.calls(), 0)
		_, err = silent.Write([]byte("late"))
		want(t, "a write to the body", err, io.ErrClosedPipe)
	})
}

// The bubble fails the test if a goroutine is left.
func TestAStreamThatIsReadToItsEndLeavesNoWatchOnItsCancelChannel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFront(t, httpexec.Config{Base: newMock(func(int, *http.Request) (*http.Response, error) {
			resp, err := respond(http.StatusOK, "events", "Content-Type", "text/event-stream")
			resp.ContentLength = -1
			return resp, err
		})})
		resp := must(f.RoundTrip(cancelledAfter(t, time.Hour, http.MethodGet).WithContext(context.Background()))) //nolint:bodyclose // that is the case
		want(t, "body", string(must(io.ReadAll(resp.Body))), "events")
	})
}
