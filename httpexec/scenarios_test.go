package httpexec_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strconv"
	"strings"
	"sync/atomic"
	"testing/iotest"
	"time"

	"github.com/sluice-actors/sluice/internal/wire"
)

func plain(method, body string, headers ...string) func(*visit) string {
	return func(v *visit) string { return v.observe(v.request(method, strings.NewReader(body), headers...)) }
}

func edited(edit func(*http.Request)) func(*visit) string {
	return func(v *visit) string {
		req := v.request(http.MethodPost, strings.NewReader("body"))
		edit(req)
		return v.observe(req)
	}
}

// refused is for a request that net/http turns down, whose very words count.
func refused(edit func(*http.Request)) func(*visit) string {
	return func(v *visit) string {
		req := v.request(http.MethodPut, strings.NewReader("body"))
		edit(req)
		resp, err := v.client.Transport.RoundTrip(req)
		if err != nil {
			return "refused: " + err.Error()
		}
		defer func() { _ = resp.Body.Close() }()
		return describe(resp)
	}
}

func redirect(status int) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/there" {
			r.Header.Del("Referer") // it has the port
			echo(w, r)
		} else {
			http.Redirect(w, r, "/there", status)
		}
	}
}

func content(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Etag", `"1"`)
	http.ServeContent(w, r, "a.txt", time.Time{}, strings.NewReader("0123456789"))
}

// inTwoParts sends the second part once the client has the first.
func inTwoParts(status int, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		for i := 0; i < len(headers); i += 2 {
			w.Header().Set(headers[i], headers[i+1])
		}
		w.WriteHeader(status)
		flush(w, "one\n")
		await(r)
		flush(w, "two\n")
		w.Header().Set(http.TrailerPrefix+"Sum", "3")
	}
}

// afterFirstPart reads a line, calls between, and describes the rest.
func afterFirstPart(method string, between func(v *visit, resp *http.Response, cancel func())) func(*visit) string {
	return func(v *visit) string {
		ctx, cancel := context.WithCancel(v.ctx)
		defer cancel()
		resp, err := v.client.Do(v.request(method, nil).WithContext(ctx))
		if err != nil {
			return kindOf(err)
		}
		defer func() { _ = resp.Body.Close() }()
		first := make([]byte, len("one\n"))
		_, err = io.ReadFull(resp.Body, first)
		between(v, resp, cancel)
		return fmt.Sprint(string(first), err, describe(resp))
	}
}

func proceed(v *visit, _ *http.Response, _ func()) { close(v.proceed) }

// signing fills in a trailer when its body ends.
type signing struct {
	io.Reader
	trailer http.Header
}

func (s signing) Read(p []byte) (int, error) {
	n, err := s.Reader.Read(p)
	if err == io.EOF {
		s.trailer.Set("Sum", "late")
	}
	return n, err
}

func withTrailer(body string) func(*visit) string {
	return func(v *visit) string {
		trailer := http.Header{"Sum": nil}
		req := v.request(http.MethodPut, signing{strings.NewReader(body), trailer})
		req.Trailer = trailer
		return v.observe(req)
	}
}

var huge = strings.Repeat("0123456789abcdef", wire.MaxBuffered/16+100)

var scenarios = []scenario{
	{name: "a read", server: echo, client: plain("GET", "", "X-A", "1", "X-A", "2", "User-Agent", ""), shows: "/a%2Fb//c?q=%20&q=2"},
	{name: "a read with a body", server: echo, client: plain("GET", "query"), shows: "query"},
	{name: "a HEAD", server: content, client: plain("HEAD", ""), shows: "Content-Length:[10]"},
	{name: "a write", server: echo, client: plain("POST", "{}"), shows: "{}"},
	{name: "an empty write", server: echo, client: plain("POST", ""), shows: "Content-Length:[0]"},
	{name: "an odd method", server: echo, client: plain("PROPFIND", "x"), shows: "PROPFIND"},
	{name: "a header in lower case", server: echo, client: plain("GET", "", "user-agent", "mine", "accept-encoding", "br"), shows: "br"},
	{name: "another Host", server: echo, client: edited(func(r *http.Request) { r.Host = "localhost" }), shows: "localhost"},
	{name: "Close", server: echo, client: edited(func(r *http.Request) { r.Close = true }), shows: "200"},
	{name: "an unknown length", server: echo, client: edited(func(r *http.Request) { r.ContentLength = -1 }), shows: "-1"},
	{name: "an empty body of unknown length", server: echo, shows: "-1", client: edited(func(r *http.Request) {
		r.Body, r.ContentLength = io.NopCloser(strings.NewReader("")), 0
	})},
	{name: "a huge upload", server: echo, client: plain("PUT", huge), shows: strconv.Itoa(len(huge)) + " bytes"},
	{name: "a request's trailer", server: echo, client: withTrailer("body"), shows: "Sum:[late]"},
	{name: "a huge upload's trailer", server: echo, client: withTrailer(huge), shows: "Sum:[late]"},
	{name: "an upload that breaks", server: echo, shows: errSource.Error(), client: edited(func(r *http.Request) {
		r.Body, r.GetBody = io.NopCloser(iotest.ErrReader(errSource)), nil
	})},
	{name: "a huge upload that breaks", server: echo, shows: errSource.Error(), client: func(v *visit) string {
		return v.observe(v.request("PUT", io.MultiReader(strings.NewReader(huge), iotest.ErrReader(errSource))))
	}},
	{name: "Expect, accepted", server: echo, client: plain("PUT", "body", "Expect", "100-continue"), shows: "body"},
	{name: "Expect, refused", client: plain("PUT", huge, "Expect", "100-continue"), shows: "413", server: func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusRequestEntityTooLarge)
	}},

	{name: "a newline in a token", server: echo, shows: "invalid header field value", client: refused(func(r *http.Request) { r.Header.Set("Authorization", "t\n") })},
	{name: "a bad header name", server: echo, shows: "invalid header field name", client: refused(func(r *http.Request) { r.Header["a b"] = []string{""} })},
	{name: "a bad trailer", server: echo, shows: "invalid trailer", client: refused(func(r *http.Request) { r.Trailer = http.Header{"A": {"\n"}} })},
	{name: "a forbidden trailer", server: echo, shows: "invalid Trailer key", client: refused(func(r *http.Request) {
		r.Trailer, r.ContentLength = http.Header{"Content-Length": nil}, -1
	})},
	{name: "a bad method", server: echo, shows: "invalid method", client: refused(func(r *http.Request) { r.Method = "A B" })},
	{name: "a bad scheme", server: echo, shows: "unsupported protocol", client: refused(func(r *http.Request) { r.URL.Scheme = "ftp" })},
	{name: "no host", server: echo, shows: "no Host", client: refused(func(r *http.Request) { r.URL.Host = "" })},
	{name: "no URL", server: echo, shows: "nil Request.URL", client: refused(func(r *http.Request) { r.URL = nil })},
	{name: "a wrong length", only: "HTTP/1", server: echo, shows: "ContentLength=9", client: refused(func(r *http.Request) { r.ContentLength = 9 })},
	{name: "a control character", only: "HTTP/1", server: echo, shows: "control character", client: refused(func(r *http.Request) { r.URL.RawQuery = "\n" })},
	{name: "a bad Host", only: "HTTP/2", server: echo, shows: "invalid Host", client: refused(func(r *http.Request) { r.Host = "a b" })},
	{name: "a bad Connection", only: "HTTP/2", server: echo, shows: "invalid Connection", client: refused(func(r *http.Request) { r.Header.Set("Connection", "x") })},
	{name: "TLS to a server without", only: "HTTP/1.1", server: echo, shows: http.ErrSchemeMismatch.Error(), client: edited(func(r *http.Request) { r.URL.Scheme = "https" })},

	{name: "a 302", server: redirect(302), client: plain("POST", "body"), shows: "GET /there"},
	{name: "a 307", server: redirect(307), client: plain("POST", "body"), shows: "POST /there"},
	{name: "a range", server: content, client: plain("GET", "", "Range", "bytes=2-4"), shows: "234"},
	{name: "a range too far", server: content, client: plain("GET", "", "Range", "bytes=20-"), shows: "416"},
	{name: "not modified", server: content, client: plain("GET", "", "If-None-Match", `"1"`), shows: "304"},
	{name: "no content", client: plain("DELETE", ""), shows: "204", server: func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(204) }},
	{name: "gzip", client: plain("GET", ""), shows: "unzipped", server: func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		flush(w, gzipped("unzipped"))
	}},
	{name: "a response's trailer", client: plain("GET", ""), shows: "Sum:[3]", server: func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Trailer", "Sum")
		flush(w, "body")
		w.Header().Set("Sum", "3")
	}},
	{name: "early hints", shows: "103", server: func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(103) }, client: func(v *visit) string {
		var early atomic.Int32
		v.ctx = httptrace.WithClientTrace(v.ctx, &httptrace.ClientTrace{
			Got1xxResponse: func(status int, _ textproto.MIMEHeader) error { early.Store(int32(status)); return nil },
		})
		return fmt.Sprint(plain("POST", "")(v), early.Load())
	}},
	{name: "a huge download", client: plain("GET", ""), shows: strconv.Itoa(len(huge)) + " bytes", server: func(w http.ResponseWriter, _ *http.Request) { flush(w, huge) }},
	{name: "a huge error", client: plain("GET", ""), shows: strconv.Itoa(len(huge)) + " bytes", server: func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", strconv.Itoa(len(huge)))
		w.WriteHeader(http.StatusBadGateway)
		flush(w, huge)
	}},

	{name: "a body that trickles", server: inTwoParts(200), client: afterFirstPart("GET", proceed), shows: "Sum:[3]"},
	{name: "a known length that trickles", server: inTwoParts(200, "Content-Length", "8"), client: afterFirstPart("GET", proceed), shows: "two"},
	{name: "an error that trickles", server: inTwoParts(403), client: afterFirstPart("GET", proceed), shows: "two"},
	{name: "events after a write", server: inTwoParts(200, "Content-Type", "text/event-stream"), client: afterFirstPart("POST", proceed), shows: "two"},
	{name: "an endless body, cancelled", server: endless, shows: "context canceled",
		client: afterFirstPart("GET", func(_ *visit, _ *http.Response, cancel func()) { cancel() })},
	{name: "an endless body, closed", server: endless, shows: "failed",
		client: afterFirstPart("GET", func(_ *visit, resp *http.Response, _ func()) { _ = resp.Body.Close() })},
	{name: "both ways at once", shows: "ping", client: converse, server: func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).EnableFullDuplex()
		flush(w, "")
		for lines := bufio.NewScanner(r.Body); lines.Scan(); {
			flush(w, lines.Text()+"\n")
		}
	}},
	{name: "an upgrade", only: "HTTP/1", shows: "ping", client: upgrade, server: func(w http.ResponseWriter, _ *http.Request) {
		conn, buffered, _ := http.NewResponseController(w).Hijack()
		defer func() { _ = conn.Close() }()
		_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n")
		_, _ = io.Copy(conn, buffered)
	}},

	{name: "a reset before the response", client: plain("GET", ""), shows: "no response", server: func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }},
	{name: "a reset of a write", client: plain("POST", "body"), shows: "no response", server: func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		panic(http.ErrAbortHandler)
	}},
	{name: "a reset in an upload", client: plain("POST", huge), shows: "no response", server: func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.CopyN(io.Discard, r.Body, 100)
		panic(http.ErrAbortHandler)
	}},
	{name: "a reset in the body", client: plain("GET", ""), shows: "half failed", server: cutShort},
	{name: "a reset in a write's response", client: plain("POST", ""), shows: "half failed", server: cutShort},
	{name: "a reset in a stream", client: afterFirstPart("GET", proceed), shows: "failed", server: func(w http.ResponseWriter, r *http.Request) {
		inTwoParts(200)(w, r)
		panic(http.ErrAbortHandler)
	}},
	{name: "the client's Timeout", shows: "timeout", server: func(_ http.ResponseWriter, r *http.Request) { await(r) }, client: func(v *visit) string {
		v.client.Timeout = 50 * ms
		return plain("GET", "")(v)
	}},
}

// endless never ends its body, even for a client that is leaving.
func endless(w http.ResponseWriter, r *http.Request) {
	flush(w, "one\n")
	<-r.Context().Value(visitKey{}).(*visit).over
}

func cutShort(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Length", "8")
	flush(w, "half")
	panic(http.ErrAbortHandler)
}

// converse writes its request's body only once it has the response.
func converse(v *visit) string {
	source, sink := io.Pipe()
	resp, err := v.client.Do(v.request(http.MethodPost, source))
	if err != nil {
		return kindOf(err)
	}
	defer func() { _ = resp.Body.Close() }()
	_, _ = io.WriteString(sink, "ping\n")
	answer := make([]byte, len("ping\n"))
	_, err = io.ReadFull(resp.Body, answer)
	return fmt.Sprint(string(answer), err, sink.Close(), describe(resp))
}

func upgrade(v *visit) string {
	resp, err := v.client.Do(v.request(http.MethodGet, nil, "Connection", "Upgrade", "Upgrade", "echo"))
	if err != nil {
		return kindOf(err)
	}
	defer func() { _ = resp.Body.Close() }()
	conn := resp.Body.(interface {
		io.Writer
		CloseWrite() error
	})
	_, err = io.WriteString(conn, "ping")
	return fmt.Sprint(err, conn.CloseWrite(), describe(resp))
}
