package httpexec_test

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/httpexec"
	"github.com/sluice-actors/sluice/internal/long"
	"github.com/sluice-actors/sluice/supervisor"
)

// scenario is one exchange with a real server. What its client returns must be
// the same through Sluice as bare.
type scenario struct {
	name   string
	only   string // a protocol, if not all
	server http.HandlerFunc
	client func(*visit) string
	shows  string // is in the result, which proves that the scenario did its job
}

// visit is one run of a scenario.
type visit struct {
	ctx    context.Context
	client *http.Client
	url    string
	// proceed lets a server go on that has called await.
	proceed chan struct{}
	over    chan struct{} // closed when the client is done
}

type visitKey struct{}

func await(r *http.Request) {
	select {
	case <-r.Context().Value(visitKey{}).(*visit).proceed:
	case <-r.Context().Done():
	}
}

func flush(w http.ResponseWriter, text string) {
	_, _ = io.WriteString(w, text)
	_ = http.NewResponseController(w).Flush()
}

// echo describes the request as the server got it.
func echo(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	host, _, _ := strings.Cut(r.Host, ":")
	_, _ = fmt.Fprintln(w, r.Method, host, r.RequestURI, r.Header, r.ContentLength, r.TransferEncoding, r.Close, digest(body), err, r.Trailer)
}

func digest(body []byte) string {
	if len(body) > 1000 {
		return fmt.Sprintf("%d bytes %x", len(body), crc32.ChecksumIEEE(body))
	}
	return string(body)
}

func (v *visit) request(method string, body io.Reader, headers ...string) *http.Request {
	req := must(http.NewRequestWithContext(v.ctx, method, v.url+"/a%2Fb//c?q=%20&q=2", body))
	for i := 0; i < len(headers); i += 2 {
		req.Header[headers[i]] = append(req.Header[headers[i]], headers[i+1])
	}
	return req
}

// observe describes all that the caller gets for req.
func (v *visit) observe(req *http.Request) string {
	resp, err := v.client.Do(req)
	if err != nil {
		return "no response: " + kindOf(err)
	}
	defer func() { _ = resp.Body.Close() }()
	return describe(resp)
}

func describe(resp *http.Response) string {
	body, err := io.ReadAll(resp.Body)
	resp.Header.Del("Date")
	return fmt.Sprintln(resp.Status, resp.Proto, resp.Header, resp.ContentLength, resp.TransferEncoding, resp.Close, resp.Uncompressed,
		resp.TLS != nil, resp.Request.Method, resp.Request.URL.Path, digest(body), kindOf(err), resp.Trailer)
}

var errSource = errors.New("the source broke")

// kindOf returns what a caller can tell from an error without reading it.
func kindOf(err error) string {
	if err == nil {
		return "ok"
	}
	kind := "failed"
	for _, known := range []error{context.Canceled, context.DeadlineExceeded, io.ErrUnexpectedEOF, errSource, http.ErrSchemeMismatch} {
		if errors.Is(err, known) {
			kind += ", " + known.Error()
		}
	}
	if netErr, ok := errors.AsType[net.Error](err); ok && netErr.Timeout() {
		kind += ", timeout"
	}
	return kind
}

var protocols = []string{"HTTP/1.1", "HTTP/1 with TLS", "HTTP/2 with TLS"}

func startServer(t *testing.T, protocol string, handler http.Handler, v *visit) *httptest.Server {
	server := httptest.NewUnstartedServer(handler)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.Config.BaseContext = func(net.Listener) context.Context { return context.WithValue(t.Context(), visitKey{}, v) }
	if server.EnableHTTP2 = strings.HasPrefix(protocol, "HTTP/2"); strings.HasSuffix(protocol, "TLS") {
		server.StartTLS()
	} else {
		server.Start()
	}
	t.Cleanup(server.Close)
	return server
}

// hasty makes retries quick, for the tests that run on the real clock.
var hasty = supervisor.Strategy{BaseDelay: ms, MaxAttempts: 2}

func TestACallerGetsWhatNetHTTPWouldHaveGivenIt(t *testing.T) {
	for _, protocol := range protocols {
		t.Run(strings.ReplaceAll(protocol, "/", ""), func(t *testing.T) {
			t.Parallel()
			for _, s := range scenarios {
				if !strings.HasPrefix(protocol, s.only) {
					continue
				}
				if strings.Contains(s.name, "huge") && protocol == "HTTP/1 with TLS" && !long.Enabled {
					continue // the other two have shown HTTP/1 and TLS, and megabytes are slow under -race
				}
				t.Run(s.name, func(t *testing.T) {
					play := func(through func(http.RoundTripper) http.RoundTripper) string {
						v := &visit{ctx: timeout(t, time.Minute), proceed: make(chan struct{}), over: make(chan struct{})}
						defer close(v.over)
						server := startServer(t, protocol, s.server, v)
						base := server.Client().Transport.(*http.Transport)
						base.ExpectContinueTimeout = time.Minute
						v.url, v.client = server.URL, &http.Client{Transport: through(base)}
						return s.client(v)
					}
					bare := play(func(base http.RoundTripper) http.RoundTripper { return base })
					sluiced := play(func(base http.RoundTripper) http.RoundTripper {
						return newFront(t, httpexec.Config{Base: base, Strategy: hasty})
					})
					if sluiced != bare || !strings.Contains(bare, s.shows) {
						t.Errorf("want both to be the same, and to show %q\nbare:   %s\nSluice: %s", s.shows, bare, sluiced)
					}
				})
			}
		})
	}
}
