package httpexec_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/httpexec"
)

// hanging answers after latency, but never those calls for which hangs says so.
func hanging(latency time.Duration, hangs func(n int, at time.Duration) bool) *mock {
	start := time.Now()
	return newMock(func(n int, r *http.Request) (*http.Response, error) {
		answer := time.After(latency)
		if hangs(n, time.Since(start)) {
			answer = nil
		}
		select {
		case <-answer:
			return respond(http.StatusOK, "thing")
		case <-r.Context().Done():
			return nil, r.Context().Err()
		}
	})
}

// poll reads one URL 600 times, ten times a second, and counts the reads that fail.
func poll(t *testing.T, rt http.RoundTripper, deadline time.Duration) (failed int) {
	for _, got := range together(600, func(i int) result {
		time.Sleep(time.Duration(i) * 100 * ms)
		return send(rt, request(timeout(t, deadline), http.MethodGet, api+"/things/1", ""))
	}) {
		if got.body != "thing" {
			failed++
		}
	}
	return failed
}

func TestASharedCallThatHangsFailsNoMoreReadsThanABareClient(t *testing.T) {
	for name, hangs := range map[string]func(int, time.Duration) bool{
		"one call":       func(n int, _ time.Duration) bool { return n == 5 },
		"every seventh":  func(n int, _ time.Duration) bool { return n%7 == 0 },
		"for 3 seconds":  func(_ int, at time.Duration) bool { return at >= 5*time.Second && at < 8*time.Second },
		"from the start": func(n int, _ time.Duration) bool { return n == 1 },
	} {
		run(t, name, func(t *testing.T) {
			bare := poll(t, hanging(50*ms, hangs), 2*time.Second)
			base := hanging(50*ms, hangs)
			wantBetween(t, "failed", poll(t, newFront(t, httpexec.Config{Base: base}), 2*time.Second), 0, bare)
			wantBetween(t, "calls", base.calls(), 1, 600)
		})
	}
}

func TestASlowSharedCallIsStillAwaitedAndStillShared(t *testing.T) {
	run(t, "calls take most of the deadline", func(t *testing.T) {
		base := hanging(1800*ms, func(int, time.Duration) bool { return false })
		want(t, "failed", poll(t, newFront(t, httpexec.Config{Base: base}), 2*time.Second), 0)
		wantBetween(t, "calls, of a bare client's 600", base.calls(), 30, 250)
	})
}

func TestTimeInTheQueueDoesNotMakeASharedCallLate(t *testing.T) {
	run(t, "a pause takes most of the deadline", func(t *testing.T) {
		base := newMock(func(n int, _ *http.Request) (*http.Response, error) {
			if n == 1 {
				return respond(http.StatusTooManyRequests, "", "Retry-After", "4")
			}
			time.Sleep(2 * time.Second)
			return respond(http.StatusOK, "thing")
		})
		f := newFront(t, httpexec.Config{Base: base})
		for _, got := range together(10, func(int) result {
			return send(f, request(timeout(t, 10*time.Second), http.MethodGet, api, ""))
		}) {
			want(t, "body", got.body, "thing")
		}
		want(t, "calls", base.calls(), 2)
	})
}
