package httpexec_test

import (
	"context"
	"errors"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice-actors/sluice/httpexec"
	"github.com/sluice-actors/sluice/messages"
)

// thinking answers after the given time, and tells ended when a call is cut short.
func thinking(d time.Duration, ended chan time.Time) *mock {
	return newMock(func(_ int, r *http.Request) (*http.Response, error) {
		select {
		case <-time.After(d):
			return respond(http.StatusOK, "")
		case <-r.Context().Done():
			select {
			case ended <- time.Now():
			default:
			}
			return nil, r.Context().Err()
		}
	})
}

func TestASlowAnswerIsAwaitedUntilTheCallersDeadline(t *testing.T) {
	for method, calls := range map[string]int{http.MethodPost: 1, http.MethodPut: 2, http.MethodGet: 2} {
		run(t, method, func(t *testing.T) {
			base := thinking(2*time.Minute, nil)
			got := send(newFront(t, httpexec.Config{Base: base}), request(timeout(t, 5*time.Minute), method, api, ""))
			want(t, "status", got.status, http.StatusOK)
			want(t, "calls", base.calls(), calls)
		})
	}
}

func TestASilentWriteEndsWithoutADeadlineOrAtATimeoutThatWasSet(t *testing.T) {
	for name, attemptTimeout := range map[string]time.Duration{"no deadline": 0, "a timeout": 30 * time.Second} {
		run(t, name, func(t *testing.T) {
			ctx, start := t.Context(), time.Now()
			if attemptTimeout > 0 {
				ctx = timeout(t, 5*time.Minute)
			}
			f := newFront(t, httpexec.Config{Base: thinking(time.Hour, nil), AttemptTimeout: attemptTimeout})
			got := send(f, request(ctx, http.MethodPost, api, ""))
			want(t, "in doubt", errors.Is(got.err, messages.ErrOutcomeUnknown), true)
			wantBetween(t, "time", time.Since(start), 30*time.Second, 31*time.Second)
		})
	}
}

func TestASilentWriteDoesNotLongOutliveItsCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(timeout(t, time.Hour))
		time.AfterFunc(time.Minute, cancel)
		ended, start := make(chan time.Time, 1), time.Now()
		send(newFront(t, httpexec.Config{Base: thinking(time.Hour, ended)}), request(ctx, http.MethodPost, api, ""))
		wantBetween(t, "the end of the call", (<-ended).Sub(start), time.Minute, 91*time.Second)
	})
}
