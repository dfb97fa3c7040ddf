package wire

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/http/httptrace"
	"net/textproto"
	"slices"
	"strings"
	"sync"
)

// errResend ends a try in which HTTP/2 was about to send a write a second time.
var errResend = errors.New("http2: the server reset the stream or closed the connection without a response")

// sendTrace follows one try through net/http, to tell whether any of it can have
// reached the server. A nil *sendTrace has seen nothing.
type sendTrace struct {
	// forbidResend, if set, cancels the try.
	forbidResend context.CancelCauseFunc

	mu       sync.Mutex
	dialing  bool     // Base has asked for a connection, and so is net/http
	conn     net.Conn // the latest that it got
	gotConn  bool
	http2    bool // its headers have been written by HTTP/2
	answered bool // a final response to those has begun
}

// watch returns the context in which to send the try. Unless the request is
// idempotent, it stops net/http from sending it twice. HTTP/2 does that to a
// request without a body after a PROTOCOL_ERROR, with which a server may well
// have acted, and then always takes another connection.
func (t *sendTrace) watch(ctx context.Context, idempotent bool) context.Context {
	if t == nil {
		return ctx
	}
	if !idempotent {
		ctx, t.forbidResend = context.WithCancelCause(ctx) // it ends with its parent
	}
	return httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GetConn: func(string) { t.update(func() { t.dialing = true }) },
		GotConn: func(info httptrace.GotConnInfo) {
			t.update(func() {
				if t.http2 && !t.answered && t.forbidResend != nil && info.Conn != t.conn {
					t.forbidResend(errResend)
				}
				t.conn, t.gotConn = info.Conn, true
			})
		},
		WroteHeaderField: func(key string, _ []string) {
			if key == ":method" {
				t.update(func() { t.http2, t.answered = true, false })
			}
		},
		// Base may well make another call after a response, as to answer a challenge.
		GotFirstResponseByte: func() { t.update(func() { t.answered = true }) },
		Got1xxResponse: func(int, textproto.MIMEHeader) error {
			t.update(func() { t.answered = false })
			return nil
		},
	})
}

func (t *sendTrace) update(change func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change()
}

func (t *sendTrace) connected() bool {
	if t == nil {
		return false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.gotConn
}

// neverConnected reports whether the try that ended in err provably had no
// connection to the server.
func (t *sendTrace) neverConnected(err error) bool {
	if t != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.dialing || t.gotConn {
			return !t.gotConn
		}
	}
	op, ok := errors.AsType[*net.OpError](err)
	return ok && (op.Op == "dial" || op.Op == "proxyconnect")
}

// net/http has no types for the errors below, only these words. The tests against
// real servers fail if they change.
var (
	// unprocessedWords say that a connection was ending, and that the server has
	// not acted on the request.
	unprocessedWords = []string{
		"http: server closed idle connection",
		"http2: Transport: cannot retry err [http2: Transport received Server's graceful shutdown GOAWAY]",
		"; REFUSED_STREAM",
		"net/http: cannot rewind body after connection loss", // it would have sent it again itself
	}
	// invalidWords start the reasons for which it refuses to send a request.
	invalidWords = []string{
		"net/http: invalid ", "net/http: can't write control character", "http: invalid Host header", "http: ContentLength=",
		"http2: invalid Host header", "http2: invalid request :path", "http2: invalid HTTP ", "http2: invalid Trailer key",
		"http2: invalid Upgrade request", "http2: invalid Transfer-Encoding request", "http2: invalid Connection request",
		"http2: request header list larger", "http2: request body larger", "invalid Trailer key", "idna: ",
		"unsupported protocol scheme", "http: no Host in request URL",
	}
)

func unprocessed(err error) bool {
	return slices.ContainsFunc(unprocessedWords, func(words string) bool { return strings.Contains(err.Error(), words) })
}

// invalid reports whether err is a fault of the request or of the client's
// settings, which no other try can mend.
func invalid(err error) bool {
	if isA[*tls.CertificateVerificationError](err) || isA[x509.UnknownAuthorityError](err) || isA[x509.HostnameError](err) ||
		isA[x509.CertificateInvalidError](err) || isA[*net.AddrError](err) {
		return true
	}
	if record, ok := errors.AsType[tls.RecordHeaderError](err); ok && record.Conn != nil { // it is the first: the server has no TLS
		return true
	}
	for ; err != nil; err = errors.Unwrap(err) {
		if slices.ContainsFunc(invalidWords, func(words string) bool { return strings.HasPrefix(err.Error(), words) }) {
			return true
		}
	}
	return false
}

func isA[E error](err error) bool {
	_, ok := errors.AsType[E](err)
	return ok
}
