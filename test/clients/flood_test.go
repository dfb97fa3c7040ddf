package clients

import (
	"context"
	"flag"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/httpexec"
)

func TestMain(m *testing.M) {
	// The floods mostly wait, so more of them can run at once than there are cores.
	if err := flag.Set("test.parallel", "32"); err != nil {
		panic(err)
	}
	goleak.VerifyTestMain(m)
}

const (
	floodSize = 500
	perSecond = 50 // the rate of every limit here
	latency   = 20 * time.Millisecond
	patience  = 2 * time.Minute
)

func newBucket() *rate.Limiter { return rate.NewLimiter(perSecond, perSecond) }

// A ledger is a server's record of the calls that it got, and of what it did.
type ledger struct {
	mu    sync.Mutex
	calls int
	done  map[string]int
}

// do carries out the request that has this id.
func (l *ledger) do(id string) {
	time.Sleep(latency)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.done[id]++
}

func (l *ledger) callCount() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.calls
}

// serve starts an API on loopback, and returns its URL.
func serve(t *testing.T, api func(*ledger) http.HandlerFunc) (string, *ledger) {
	l := &ledger{done: map[string]int{}}
	handler := api(l)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		l.mu.Lock()
		l.calls++
		l.mu.Unlock()
		handler(w, r)
	}))
	t.Cleanup(server.Close)
	return server.URL, l
}

func replyJSON(w http.ResponseWriter, status int, body string) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = io.WriteString(w, body)
}

// throughSluice returns a client with Sluice's default settings.
func throughSluice(t *testing.T) *http.Client {
	sys := must(actors.NewSystem(actors.Config{}))
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(t.Context()), patience)
		defer cancel()
		if err := sys.Close(ctx); err != nil {
			t.Errorf("closing: %v", err)
		}
	})
	return &http.Client{Transport: must(httpexec.NewTransport(sys, httpexec.Config{}))}
}

func bare(t *testing.T) *http.Client {
	client := &http.Client{Transport: &http.Transport{MaxConnsPerHost: 100, MaxIdleConnsPerHost: 100}}
	t.Cleanup(client.CloseIdleConnections)
	return client
}

// An operation makes one request through an SDK, and returns the id that it
// finds in the answer.
type operation func(ctx context.Context, id string) (string, error)

// A flood is floodSize requests through one SDK.
type flood struct {
	api     func(*ledger) http.HandlerFunc
	connect func(url string, client *http.Client) operation
	// workers, if not 0, makes most requests start after others were answered.
	workers int
}

// check wants every request to succeed and be done once. It first shows that
// the server refuses the SDK alone, so that the flood is known to need Sluice.
func (f flood) check(t *testing.T) {
	t.Helper()
	t.Parallel()
	url, _ := serve(t, f.api)
	bareFailures := f.run(t.Context(), f.connect(url, bare(t)))
	if len(bareFailures) == 0 {
		t.Error("no request fails without Sluice, so the flood proves nothing")
	}

	url, server := serve(t, f.api)
	started := time.Now()
	if failures := f.run(t.Context(), f.connect(url, throughSluice(t))); len(failures) > 0 {
		t.Errorf("%d requests failed, the first with: %v", len(failures), failures[0])
	}
	t.Logf("%d calls in %.1f s; without Sluice %d requests fail", server.callCount(), time.Since(started).Seconds(), len(bareFailures))
	server.mu.Lock()
	defer server.mu.Unlock()
	for i := range floodSize {
		if times := server.done[strconv.Itoa(i)]; times != 1 {
			t.Fatalf("request %d was done %d times", i, times)
		}
	}
}

func (f flood) run(ctx context.Context, send operation) (failures []error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var (
		callers errgroup.Group
		mu      sync.Mutex
	)
	if f.workers > 0 {
		callers.SetLimit(f.workers)
	}
	for i := range floodSize {
		callers.Go(func() error {
			id := strconv.Itoa(i)
			got, err := send(ctx, id)
			if err == nil && got != id {
				err = fmt.Errorf("request %s got the answer to %q", id, got)
			}
			if err != nil {
				mu.Lock()
				defer mu.Unlock()
				failures = append(failures, err)
			}
			return nil
		})
	}
	_ = callers.Wait() // the failures are gathered above
	return failures
}

// finalError makes one request to an API that always gives this answer. It
// returns the SDK's error, and wants the request to have been sent only once.
func finalError(t *testing.T, answer http.HandlerFunc, connect func(string, *http.Client) operation) error {
	t.Helper()
	url, server := serve(t, func(*ledger) http.HandlerFunc { return answer })
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	_, err := connect(url, throughSluice(t))(ctx, "1")
	if calls := server.callCount(); calls != 1 {
		t.Errorf("the request was sent %d times", calls)
	}
	return err
}

// must is for set-up that cannot fail unless the test itself is wrong.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
