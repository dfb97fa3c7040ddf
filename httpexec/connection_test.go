package httpexec_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/sluice-actors/sluice/httpexec"
	"github.com/sluice-actors/sluice/internal/wire"
	"github.com/sluice-actors/sluice/messages"
)

// inMemory returns the default Base, whose n-th connection goes to serve and not
// to the network. With h2 it speaks HTTP/2 without TLS.
func inMemory(t *testing.T, h2 bool, serve func(n int, conn net.Conn)) *http.Transport {
	var (
		dials   atomic.Int32
		servers sync.WaitGroup
		dialing sync.Mutex // a dial may outlive its request, and so the test
	)
	base := wire.NewBase(0)
	base.Proxy = nil
	base.DialContext = func(context.Context, string, string) (net.Conn, error) {
		dialing.Lock()
		defer dialing.Unlock()
		if err := t.Context().Err(); err != nil {
			return nil, err
		}
		near, far := net.Pipe()
		n := int(dials.Add(1))
		context.AfterFunc(t.Context(), func() { _ = far.Close() })
		servers.Go(func() {
			defer func() { _ = far.Close() }()
			serve(n, far)
		})
		return near, nil
	}
	if h2 {
		base.Protocols = new(http.Protocols)
		base.Protocols.SetUnencryptedHTTP2(true)
	}
	t.Cleanup(func() {
		dialing.Lock()
		started := &servers // no more can be, as the test's context has ended
		dialing.Unlock()
		started.Wait()
	})
	return base
}

// frames is the server's side of an HTTP/2 connection.
type frames struct{ *http2.Framer }

// serveFrames calls answer with each request that has come whole.
func serveFrames(conn net.Conn, answer func(f frames, stream uint32)) {
	if _, err := io.ReadFull(conn, make([]byte, len(http2.ClientPreface))); err != nil {
		return
	}
	// A pipe has no buffer, so what the client writes is read meanwhile.
	requests := make(chan uint32, 100)
	go func() {
		defer close(requests)
		for in := http2.NewFramer(nil, conn); ; {
			frame, err := in.ReadFrame()
			if err != nil {
				return
			}
			if ending, ok := frame.(interface{ StreamEnded() bool }); ok && ending.StreamEnded() {
				requests <- frame.Header().StreamID
			}
		}
	}()
	out := frames{http2.NewFramer(conn, nil)}
	_ = out.WriteSettings()
	for stream := range requests {
		answer(out, stream)
	}
}

func (f frames) ok(stream uint32) { f.status(stream, "200") }

func (f frames) status(stream uint32, status string) {
	var block strings.Builder
	_ = hpack.NewEncoder(&block).WriteField(hpack.HeaderField{Name: ":status", Value: status})
	_ = f.WriteHeaders(http2.HeadersFrameParam{StreamID: stream, BlockFragment: []byte(block.String()), EndHeaders: true, EndStream: status[0] != '1'})
}

func TestHTTP2ResendsAWriteOnlyIfTheServerSaysThatItDidNothing(t *testing.T) {
	reset := func(code http2.ErrCode) func(frames, uint32) {
		return func(f frames, stream uint32) { _ = f.WriteRSTStream(stream, code) }
	}
	goAway := func(f frames, _ uint32) { _ = f.WriteGoAway(0, http2.ErrCodeNo, nil) }
	for _, tc := range []struct {
		name, body string
		first      func(frames, uint32)
		resent     bool
	}{
		{"PROTOCOL_ERROR", "{}", reset(http2.ErrCodeProtocol), false},
		{"PROTOCOL_ERROR without a body", "", reset(http2.ErrCodeProtocol), false},
		{"PROTOCOL_ERROR after early hints", "", func(f frames, stream uint32) {
			f.status(stream, "103")
			reset(http2.ErrCodeProtocol)(f, stream)
		}, false},
		{"INTERNAL_ERROR", "{}", reset(http2.ErrCodeInternal), false},
		{"REFUSED_STREAM", "{}", reset(http2.ErrCodeRefusedStream), true},
		{"REFUSED_STREAM without a body", "", reset(http2.ErrCodeRefusedStream), true},
		{"GOAWAY", "{}", goAway, true},
		{"GOAWAY without a body", "", goAway, true},
	} {
		run(t, tc.name, func(t *testing.T) {
			var sends atomic.Int32
			f := newFront(t, httpexec.Config{Base: inMemory(t, true, func(_ int, conn net.Conn) {
				serveFrames(conn, func(f frames, stream uint32) {
					if sends.Add(1) == 1 {
						tc.first(f, stream)
					} else {
						f.ok(stream)
					}
				})
			})})
			got := send(f, request(t.Context(), http.MethodPost, api, tc.body))
			synctest.Wait()
			want(t, "sent again", sends.Load() > 1, tc.resent)
			want(t, "succeeded", got.status == http.StatusOK, tc.resent)
			want(t, "unknown outcome", errors.Is(got.err, messages.ErrOutcomeUnknown), !tc.resent)
		})
	}
}

func TestHTTP2DoesNotResendAWriteBehindABaseThatCopiesIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var sends atomic.Int32
		below := inMemory(t, true, func(_ int, conn net.Conn) {
			serveFrames(conn, func(f frames, stream uint32) {
				sends.Add(1)
				_ = f.WriteRSTStream(stream, http2.ErrCodeProtocol)
			})
		})
		f := newFront(t, httpexec.Config{Base: newMock(func(_ int, r *http.Request) (*http.Response, error) {
			return below.RoundTrip(r.Clone(r.Context()))
		})})
		got := send(f, request(t.Context(), http.MethodPost, api, ""))
		synctest.Wait()
		want(t, "sends", sends.Load(), 1)
		want(t, "unknown outcome", errors.Is(got.err, messages.ErrOutcomeUnknown), true)
	})
}

func TestAWriteWithoutABodyStillSaysSo(t *testing.T) {
	for _, protocol := range protocols {
		server := startServer(t, protocol, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_, _ = fmt.Fprint(w, r.ContentLength, r.Header["Content-Length"])
		}), nil)
		f := newFront(t, httpexec.Config{Base: server.Client().Transport})
		want(t, protocol, send(f, request(t.Context(), http.MethodPost, server.URL, "")).body, "0 [0]")
	}
}

func TestASilentHTTP2ConnectionIsReplaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFront(t, httpexec.Config{Base: inMemory(t, true, func(n int, conn net.Conn) {
			serveFrames(conn, func(f frames, stream uint32) {
				if n > 1 || stream == 1 {
					f.ok(stream)
				}
			})
		})})
		want(t, "before the silence", get(t, f, "/a").status, http.StatusOK)
		start := time.Now()
		want(t, "after it", get(t, f, "/a").status, http.StatusOK)
		wantBetween(t, "time", time.Since(start), 0, 30*time.Second)
	})
}

// serveConn serves HTTP/1.1, or HTTP/2 without TLS, on one connection.
func serveConn(conn net.Conn, handler http.HandlerFunc) {
	listener := &oneConn{next: make(chan net.Conn, 1)}
	listener.next <- conn
	server := &http.Server{Handler: handler, Protocols: new(http.Protocols), ConnState: func(_ net.Conn, state http.ConnState) {
		if state == http.StateClosed {
			close(listener.next)
		}
	}}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	_ = server.Serve(listener)
}

type oneConn struct{ next chan net.Conn }

func (l *oneConn) Accept() (net.Conn, error) {
	if conn, ok := <-l.next; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}
func (*oneConn) Close() error   { return nil }
func (*oneConn) Addr() net.Addr { return &net.TCPAddr{} }

func TestAWriteThatSentNoByteIsRepeated(t *testing.T) {
	for name, body := range map[string]string{"small": "{}", "huge": huge} {
		for _, attemptTimeout := range []time.Duration{0, time.Second} { // before and after the handshake's own
			run(t, fmt.Sprint(name, attemptTimeout), func(t *testing.T) {
				var got atomic.Int64
				base := inMemory(t, false, func(n int, conn net.Conn) {
					if n == 1 {
						_, _ = io.Copy(io.Discard, conn)
						return
					}
					serveConn(tls.Server(conn, serverTLS), func(_ http.ResponseWriter, r *http.Request) {
						got.Add(must(io.Copy(io.Discard, r.Body)))
					})
				})
				base.TLSClientConfig.RootCAs = trusted
				f := newFront(t, httpexec.Config{Base: base, AttemptTimeout: attemptTimeout})
				want(t, "error", send(f, request(t.Context(), http.MethodPost, "https://127.0.0.1:1", body)).err, nil)
				want(t, "bytes", got.Load(), int64(len(body)))
			})
		}
	}
}

// brokenConn fails to write once it has been broken.
type brokenConn struct {
	net.Conn
	broken *atomic.Bool
}

func (c brokenConn) Write(p []byte) (int, error) {
	if c.broken.CompareAndSwap(true, false) {
		return 0, io.ErrClosedPipe
	}
	return c.Conn.Write(p)
}

func TestAWriteSurvivesAnIdleConnectionThatHasDied(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var broken atomic.Bool
		base := inMemory(t, false, func(_ int, conn net.Conn) { serveConn(conn, echo) })
		dial := base.DialContext
		base.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
			return brokenConn{must(dial(ctx, network, address)), &broken}, nil
		}
		f := newFront(t, httpexec.Config{Base: base})
		for range 2 {
			want(t, "error", send(f, request(t.Context(), http.MethodPost, api, "{}")).err, nil)
			synctest.Wait()
			broken.Store(true)
		}
	})
}

func TestWhatNoRetryCanMendFailsAtOnceByName(t *testing.T) {
	server := startServer(t, "HTTP/2 with TLS", http.HandlerFunc(echo), nil)
	for reason, below := range map[string]func(*http.Request) (*http.Response, error){
		"certificate signed by unknown authority": (&http.Transport{}).RoundTrip,
		`invalid header field value for "Authorization"`: func(r *http.Request) (*http.Response, error) {
			r.Header.Set("Authorization", "secret\n")
			return server.Client().Transport.RoundTrip(r)
		},
	} {
		base := newMock(func(_ int, r *http.Request) (*http.Response, error) { return below(r) })
		f := newFront(t, httpexec.Config{Base: base})
		methods := []string{"GET", "POST", "PUT", "GET", "POST", "PUT"}
		for _, method := range methods {
			err := send(f, request(t.Context(), method, server.URL, "")).err
			text := fmt.Sprint(err)
			want(t, text, strings.Contains(text, reason) && !strings.Contains(text, "secret") && !errors.Is(err, messages.ErrOutcomeUnknown), true)
		}
		want(t, "calls", base.calls(), len(methods))
		want(t, "breaker", f.Quotas()[0].Breaker, 0)
	}
}

// proxy forwards to one server, by CONNECT too, and turns down its first client.
func proxy(to string, seen *atomic.Int32) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch {
		case seen.Add(1) == 1:
			w.Header().Set("Retry-After", "0")
			w.WriteHeader(http.StatusServiceUnavailable)
		case r.Method != http.MethodConnect:
			echo(w, r)
		default:
			far := must(net.Dial("tcp", to))
			near, _, _ := http.NewResponseController(w).Hijack()
			_, _ = io.WriteString(near, "HTTP/1.1 200 OK\r\n\r\n")
			go func() { _, _ = io.Copy(far, near); _ = far.Close() }()
			_, _ = io.Copy(near, far)
			_ = near.Close()
		}
	}
}

func TestAProxyIsUsedAndATunnelThatItRefusedSentNothing(t *testing.T) {
	for _, protocol := range protocols {
		var seen atomic.Int32
		server := startServer(t, protocol, http.HandlerFunc(echo), nil)
		via := startServer(t, "HTTP/1.1", proxy(server.Listener.Addr().String(), &seen), nil)
		base := server.Client().Transport.(*http.Transport)
		base.Proxy = http.ProxyURL(must(url.Parse(via.URL)))

		f := newFront(t, httpexec.Config{Base: base, Strategy: hasty})
		sluiced := send(f, request(t.Context(), http.MethodPost, server.URL, "{}"))
		f.CloseIdleConnections()
		bare := send(base, request(t.Context(), http.MethodPost, server.URL, "{}"))
		want(t, protocol, fmt.Sprint(sluiced.status, sluiced.body, sluiced.err), fmt.Sprint(http.StatusOK, bare.body, nil))
		want(t, "visits to the proxy, of which the last needs a new tunnel", seen.Load(), 3)
	}
}

func TestABaseMayMakeCallsOfItsOwnBeforeAWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		below := inMemory(t, true, func(_ int, conn net.Conn) { serveFrames(conn, frames.ok) })
		f := newFront(t, httpexec.Config{Base: newMock(func(_ int, r *http.Request) (*http.Response, error) {
			want(t, "the token's call", send(below, request(r.Context(), http.MethodPost, "http://127.0.0.1:2/token", "")).err, nil)
			return below.RoundTrip(r)
		})})
		want(t, "error", send(f, request(t.Context(), http.MethodPost, api, "")).err, nil)
	})
}
