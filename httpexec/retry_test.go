package httpexec_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice-actors/sluice/httpexec"
	"github.com/sluice-actors/sluice/messages"
)

// firstThenOK answers the first call as given, and the others with 200.
func firstThenOK(status int, body string, headers ...string) *mock {
	return newMock(func(n int, _ *http.Request) (*http.Response, error) {
		if n == 1 {
			return respond(status, body, headers...)
		}
		return respond(http.StatusOK, "done")
	})
}

func TestOnlyWhatIsSafeIsRepeatedAfterAFault(t *testing.T) {
	for _, tc := range []struct {
		method   string
		headers  []string
		repeated bool
	}{
		{"GET", nil, true}, {"HEAD", nil, true}, {"PUT", nil, true}, {"DELETE", nil, true},
		{"PATCH", []string{"Content-Type", "application/merge-patch+json"}, true},
		{"POST", []string{"Idempotency-Key", "k"}, true},
		{"POST", nil, false}, {"PATCH", nil, false}, {"LOCK", nil, false},
		{"POST", []string{"Idempotency-Key", ""}, false},
		{"PUT", []string{"If-Match", `"1"`}, false},
	} {
		for _, status := range []int{0, 500, 503} {
			run(t, fmt.Sprint(tc.method, tc.headers, status), func(t *testing.T) {
				base := newMock(func(n int, _ *http.Request) (*http.Response, error) {
					switch {
					case n > 1:
						return respond(http.StatusOK, "")
					case status == 0:
						return nil, io.ErrUnexpectedEOF
					}
					return respond(status, "")
				})
				got := send(newFront(t, httpexec.Config{Base: base}), request(t.Context(), tc.method, api+"/identity/token", "", tc.headers...))
				if tc.repeated {
					want(t, "status", got.status, http.StatusOK)
					return
				}
				want(t, "calls", base.calls(), 1)
				want(t, "status", got.status, status)
				want(t, "unknown outcome", errors.Is(got.err, messages.ErrOutcomeUnknown), status == 0)
			})
		}
	}
}

func TestARefusedWriteIsSentAgainWhenTheServerSaid(t *testing.T) {
	for _, tc := range []struct {
		status  int
		body    string
		headers []string
		wait    time.Duration
	}{
		{429, "", []string{"Retry-After", "2"}, 2 * time.Second},
		{403, "", []string{"Retry-After", "2"}, 2 * time.Second},
		{503, "", []string{"Retry-After", "2"}, 2 * time.Second},
		{429, "", []string{"X-RateLimit-Reset", "946684803000"}, 3 * time.Second},
		{429, "", []string{"Retry-After", "3000000"}, time.Minute},
		{400, `{"__type":"ThrottlingException"}`, nil, 0},
		{400, gzipped(`{"__type":"ThrottlingException"}`), []string{"Content-Encoding", "gzip"}, 0},
		{429, `{"error":{"code":"lock_timeout"}}`, nil, 0},
		{529, `{"error":{"type":"overloaded_error"}}`, nil, 0},
	} {
		run(t, fmt.Sprint(tc.status, tc.headers), func(t *testing.T) {
			start, base := time.Now(), firstThenOK(tc.status, tc.body, tc.headers...)
			got := send(newFront(t, httpexec.Config{Base: base}), request(t.Context(), http.MethodPost, api, "{}"))
			want(t, "body", got.body, "done")
			wantBetween(t, "time", time.Since(start), tc.wait, tc.wait+2*time.Second)
		})
	}
}

func TestWhatIsNoThrottleSlowsNothing(t *testing.T) {
	long := `{"message":"` + strings.Repeat("no ", 4<<20) + `"}`
	for _, tc := range []struct {
		status int
		body   string
		calls  int
	}{
		{403, long, 1}, {400, `{"message":"ThrottlingException is no table"}`, 1},
		{429, `{"error":{"code":"insufficient_quota"}}`, 1}, {429, `{"error":{"code":"lock_timeout"}}`, 2},
	} {
		run(t, fmt.Sprint(tc.status), func(t *testing.T) {
			start, base := time.Now(), firstThenOK(tc.status, tc.body)
			f := newFront(t, httpexec.Config{Base: base})
			if got := get(t, f, "/a"); tc.calls == 1 {
				want(t, "the whole body", got.body == tc.body, true)
				want(t, "time", time.Since(start), 0)
			}
			want(t, "calls", base.calls(), tc.calls)
			want(t, "rate", f.Quotas()[0].Rate, 0)
			want(t, "paused", f.Quotas()[0].TimePaused, 0)
		})
	}
}

func TestAFloodRefusedWith403FinishesAsWith429(t *testing.T) {
	took := map[int]time.Duration{}
	for _, status := range []int{429, 403} {
		synctest.Test(t, func(t *testing.T) {
			var mu sync.Mutex
			start, inSecond := time.Now(), map[int64]int{}
			f := newFront(t, httpexec.Config{Base: newMock(func(int, *http.Request) (*http.Response, error) {
				time.Sleep(20 * ms)
				mu.Lock()
				defer mu.Unlock()
				if inSecond[time.Now().Unix()]++; inSecond[time.Now().Unix()] > 20 {
					return respond(status, "", "Retry-After", "1")
				}
				return respond(http.StatusOK, "")
			})})
			for _, got := range together(300, func(i int) result { return get(t, f, fmt.Sprint("/things/", i)) }) {
				want(t, "status", got.status, http.StatusOK)
			}
			took[status] = time.Since(start)
		})
	}
	wantBetween(t, "time", took[403], 14*time.Second, took[429]*5/4)
}

func TestACallerGetsItsLastRealResponseHoweverRetriesEnd(t *testing.T) {
	refused := &net.OpError{Op: "dial", Err: errors.New("connection refused")}
	for name, later := range map[string]func(*http.Request) (*http.Response, error){
		"the same again":    func(*http.Request) (*http.Response, error) { return respond(503, "real") },
		"no connection":     func(*http.Request) (*http.Response, error) { return nil, refused },
		"a hint beyond it":  func(*http.Request) (*http.Response, error) { return respond(503, "real", "Retry-After", "3600") },
		"a hang to the end": func(r *http.Request) (*http.Response, error) { <-r.Context().Done(); return nil, r.Context().Err() },
	} {
		for _, deadline := range []time.Duration{70 * ms, 10 * time.Second} {
			for _, method := range []string{http.MethodGet, http.MethodPut} {
				run(t, fmt.Sprint(name, deadline, method), func(t *testing.T) {
					f := newFront(t, httpexec.Config{Base: newMock(func(n int, r *http.Request) (*http.Response, error) {
						if n > 1 {
							return later(r)
						}
						time.Sleep(20 * ms)
						return respond(503, "real")
					})})
					callers := map[string]int{http.MethodGet: 3, http.MethodPut: 1}[method]
					for _, got := range together(callers, func(int) result { return send(f, request(timeout(t, deadline), method, api, "")) }) {
						want(t, "response", fmt.Sprint(got.status, got.body, got.err, got.readErr), "503real<nil> <nil>")
					}
				})
			}
		}
	}
}

func TestACallerThatCancelsGetsItsCause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFront(t, httpexec.Config{Base: firstThenOK(429, "", "Retry-After", "9")})
		ctx, cancel := context.WithCancelCause(t.Context())
		time.AfterFunc(time.Second, func() { cancel(io.ErrClosedPipe) })
		err := send(f, request(ctx, http.MethodGet, api, "")).err
		want(t, "the cause", errors.Is(err, io.ErrClosedPipe) && errors.Is(err, context.Canceled), true)
	})
}

func TestAnEarlierRefusalDoesNotStandForAWriteInDoubt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := newMock(func(n int, _ *http.Request) (*http.Response, error) {
			if n == 1 {
				return respond(429, "")
			}
			return nil, io.ErrUnexpectedEOF
		})
		got := send(newFront(t, httpexec.Config{Base: base}), request(t.Context(), http.MethodPost, api, "{}"))
		want(t, "unknown outcome", errors.Is(got.err, messages.ErrOutcomeUnknown), true)
		want(t, "calls", base.calls(), 2)
	})
}

func TestARepeatIsNotRefusedForItsOwnFirstTry(t *testing.T) {
	for _, tc := range []struct {
		method   string
		statuses []int
		want     int
	}{
		{"DELETE", []int{502, 404}, 204},
		{"DELETE", []int{404}, 404},
		{"DELETE", []int{502, 412}, 502},
		{"POST", []int{504, 409, 409, 201}, 201},
		{"POST", []int{409}, 409},
	} {
		run(t, fmt.Sprint(tc.method, tc.statuses), func(t *testing.T) {
			base := newMock(func(n int, _ *http.Request) (*http.Response, error) { return respond(tc.statuses[n-1], "") })
			got := send(newFront(t, httpexec.Config{Base: base}), request(t.Context(), tc.method, api, "", "Idempotency-Key", "k"))
			want(t, "status", got.status, tc.want)
			want(t, "calls", base.calls(), len(tc.statuses))
		})
	}
}

func TestAServerThatSaysNotToRetryIsObeyed(t *testing.T) {
	for _, status := range []int{429, 500} {
		run(t, fmt.Sprint(status), func(t *testing.T) {
			f := newFront(t, httpexec.Config{Base: firstThenOK(status, "", "Stripe-Should-Retry", "false")})
			want(t, "status", send(f, request(t.Context(), http.MethodPost, api, "", "Idempotency-Key", "k")).status, status)
		})
	}
}

func TestTimeoutsSaySoToNetError(t *testing.T) {
	for _, method := range []string{http.MethodGet, http.MethodPost} {
		for _, deadline := range []time.Duration{time.Second, time.Hour} {
			run(t, fmt.Sprint(method, deadline), func(t *testing.T) {
				f := newFront(t, httpexec.Config{Base: newMock(func(_ int, r *http.Request) (*http.Response, error) {
					<-r.Context().Done()
					return nil, r.Context().Err()
				})})
				err := send(f, request(timeout(t, deadline), method, api, "")).err
				netErr, ok := errors.AsType[net.Error](err)
				want(t, fmt.Sprint("Timeout() of ", err), ok && netErr.Timeout() && errors.Is(err, context.DeadlineExceeded), true)
			})
		}
	}
}

func TestARequestThatCannotOutlastAWaitSaysWhy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFront(t, httpexec.Config{Base: firstThenOK(403, "", "Retry-After", "3600")})
		want(t, "the one that was refused", send(f, request(timeout(t, time.Minute), http.MethodGet, api, "")).status, http.StatusForbidden)
		for _, ctx := range []context.Context{timeout(t, time.Minute), t.Context()} {
			text := fmt.Sprint(send(f, request(ctx, http.MethodGet, api, "")).err)
			want(t, text, strings.Count(text, "limiting the rate of requests, and asked for a wait of 1h"), 1)
		}
	})
}

func TestTheWaitOfARefusalThatIsNotRepeatedStillHolds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start, f := time.Now(), newFront(t, httpexec.Config{Base: firstThenOK(429, "", "Retry-After", "3", "X-Should-Retry", "false")})
		want(t, "the first", send(f, request(t.Context(), http.MethodPut, api, "")).status, http.StatusTooManyRequests)
		want(t, "the next", send(f, request(t.Context(), http.MethodPut, api, "")).status, http.StatusOK)
		wantBetween(t, "time", time.Since(start), 3*time.Second, 4*time.Second)
	})
}

func TestAnAnnouncedLimitIsKeptWithFewRefusals(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit, window, requests = 50, 10, 300
		var mu sync.Mutex
		start, used := time.Now(), map[int64]int{}
		base := newMock(func(int, *http.Request) (*http.Response, error) {
			defer time.Sleep(50 * ms)
			mu.Lock()
			defer mu.Unlock()
			reset := (time.Now().Unix()/window + 1) * window
			status := http.StatusOK
			if used[reset]++; used[reset] > limit {
				status = http.StatusForbidden
			}
			return respond(status, "", "X-RateLimit-Limit", fmt.Sprint(limit),
				"X-RateLimit-Remaining", fmt.Sprint(max(limit-used[reset], 0)), "X-RateLimit-Reset", fmt.Sprint(reset))
		})
		f := newFront(t, httpexec.Config{Base: base})
		for _, got := range together(requests, func(i int) result { return get(t, f, fmt.Sprint("/things/", i)) }) {
			want(t, "status", got.status, http.StatusOK)
		}
		wantBetween(t, "refusals", base.calls()-requests, 0, 5)
		wantBetween(t, "time", time.Since(start), 50*time.Second, 53*time.Second)
	})
}

func TestAWaitInMillisecondsDoesNotShutAHostForHours(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFront(t, httpexec.Config{Base: newMock(func(n int, _ *http.Request) (*http.Response, error) {
			if n == 1 {
				return respond(http.StatusTooManyRequests, "", "Retry-After", "60000")
			}
			return respond(http.StatusOK, "")
		})})
		want(t, "the refused read", get(t, f, "/a").status, http.StatusTooManyRequests)
		time.Sleep(11 * time.Minute)
		want(t, "a later read", get(t, f, "/a").status, http.StatusOK)
	})
}
