package httpexec_test

import (
	"compress/gzip"
	"context"
	"crypto/tls"
	"crypto/x509"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/goleak"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/httpexec"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	ms = time.Millisecond
	// api is only ever given to a mock, or to a server in memory.
	api = "http://127.0.0.1:1"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func want[T comparable](t *testing.T, what string, got, wanted T) {
	t.Helper()
	if got != wanted {
		t.Errorf("%s: got %v, want %v", what, got, wanted)
	}
}

func wantBetween[T int | time.Duration](t *testing.T, what string, got, least, most T) {
	t.Helper()
	if got < least || got > most {
		t.Errorf("%s: got %v, want %v to %v", what, got, least, most)
	}
}

// front is a Transport with a System of its own, which the end of the test closes.
type front struct {
	*httpexec.Transport
	sys     *actors.System
	metrics *prometheus.Registry
}

// actorSystem is shared, since making one takes longer than most tests do.
var actorSystem = actor.NewActorSystem(actor.WithLoggerFactory(func(*actor.ActorSystem) *slog.Logger { return slog.New(slog.DiscardHandler) }))

func newFront(t testing.TB, cfg httpexec.Config) *front {
	f := &front{metrics: prometheus.NewRegistry()}
	f.sys = must(actors.NewSystem(actors.Config{Registerer: f.metrics, ActorSystem: actorSystem}))
	f.Transport = must(httpexec.NewTransport(f.sys, cfg))
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		if err := f.sys.Close(ctx); err != nil {
			t.Errorf("closing: %v", err)
		}
	})
	return f
}

// run runs a subtest in virtual time.
func run(t *testing.T, name string, test func(*testing.T)) {
	t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
}

// mock is a Base that numbers its calls from 1.
type mock struct {
	answer func(n int, r *http.Request) (*http.Response, error)
	mu     sync.Mutex
	n      int
}

func newMock(answer func(n int, r *http.Request) (*http.Response, error)) *mock {
	return &mock{answer: answer}
}

func (m *mock) RoundTrip(r *http.Request) (*http.Response, error) {
	m.mu.Lock()
	m.n++
	n := m.n
	m.mu.Unlock()
	if r.Body != nil {
		defer func() { _ = r.Body.Close() }()
	}
	return m.answer(n, r)
}

func (m *mock) calls() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.n
}

// respond makes a response. Its headers are keys and values in turn.
func respond(status int, body string, headers ...string) (*http.Response, error) {
	resp := &http.Response{StatusCode: status, Header: http.Header{}, ContentLength: int64(len(body)), Body: io.NopCloser(strings.NewReader(body))}
	for i := 0; i < len(headers); i += 2 {
		resp.Header.Add(headers[i], headers[i+1])
	}
	return resp, nil
}

func request(ctx context.Context, method, url, body string, headers ...string) *http.Request {
	req := must(http.NewRequestWithContext(ctx, method, url, strings.NewReader(body)))
	for i := 0; i < len(headers); i += 2 {
		req.Header.Add(headers[i], headers[i+1])
	}
	return req
}

// result is all that a caller got.
type result struct {
	status  int
	header  http.Header
	body    string
	err     error // of the round trip
	readErr error
}

func send(rt http.RoundTripper, req *http.Request) result {
	resp, err := (&http.Client{Transport: rt}).Do(req)
	if err != nil {
		return result{err: err}
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	return result{status: resp.StatusCode, header: resp.Header, body: string(body), readErr: err}
}

func get(t *testing.T, rt http.RoundTripper, path string, headers ...string) result {
	return send(rt, request(t.Context(), http.MethodGet, api+path, "", headers...))
}

// together runs n callers at once.
func together[T any](n int, caller func(i int) T) []T {
	results := make([]T, n)
	var callers sync.WaitGroup
	for i := range n {
		callers.Go(func() { results[i] = caller(i) })
	}
	callers.Wait()
	return results
}

func timeout(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

func gzipped(text string) string {
	var out strings.Builder
	zipper := gzip.NewWriter(&out)
	must(io.WriteString(zipper, text))
	must(0, zipper.Close())
	return out.String()
}

// serverTLS has httptest's certificate for loopback, which trusted accepts.
var serverTLS, trusted = func() (*tls.Config, *x509.CertPool) {
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	pool := x509.NewCertPool()
	pool.AddCert(server.Certificate())
	return &tls.Config{Certificates: server.TLS.Certificates, SessionTicketsDisabled: true}, pool
}()
