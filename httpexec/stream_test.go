package httpexec_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice-actors/sluice/httpexec"
	"github.com/sluice-actors/sluice/messages"
)

// megabit is what a link of 1 Mbit/s carries in a second.
const megabit = 125_000

// slow yields perSecond bytes of its reader in each second.
type slow struct {
	io.Reader
	perSecond int
}

func (s slow) Read(p []byte) (int, error) {
	n, err := s.Reader.Read(p[:min(len(p), s.perSecond)])
	time.Sleep(time.Duration(n) * time.Second / time.Duration(s.perSecond))
	return n, err
}

// tracked counts how often it is closed.
type tracked struct {
	io.Reader
	closed atomic.Int32
}

func (b *tracked) Close() error {
	b.closed.Add(1)
	if closer, ok := b.Reader.(io.Closer); ok {
		return closer.Close()
	}
	return nil
}

func TestWhatKeepsMovingGoesOn(t *testing.T) {
	for _, size := range []int{5 << 20, 12 << 20} {
		body := strings.Repeat("x", size)
		for _, h2 := range []bool{false, true} {
			run(t, fmt.Sprint(size, " bytes, HTTP/2: ", h2), func(t *testing.T) {
				f := newFront(t, httpexec.Config{Base: inMemory(t, h2, func(_ int, conn net.Conn) {
					serveConn(conn, func(w http.ResponseWriter, r *http.Request) {
						n, _ := io.Copy(io.Discard, slow{r.Body, megabit})
						w.Header().Set("Content-Length", strconv.FormatInt(n, 10))
						_, _ = io.Copy(w, slow{strings.NewReader(body), megabit})
					})
				})})
				start := time.Now()
				got := send(f, request(t.Context(), http.MethodPost, api, body))
				want(t, "result", fmt.Sprint(len(got.body), got.err, got.readErr), fmt.Sprint(size, nil, nil))
				wantBetween(t, "seconds", int(time.Since(start).Seconds()), 2*size/megabit-1, 2*size/megabit+1)
			})
		}
	}
}

func TestAnUploadHasTimeToLeaveItsSocketButNotForever(t *testing.T) {
	for drain, status := range map[time.Duration]int{time.Minute: http.StatusOK, time.Hour: 0} {
		run(t, drain.String(), func(t *testing.T) {
			f := newFront(t, httpexec.Config{Base: inMemory(t, false, func(_ int, conn net.Conn) {
				serveConn(conn, func(_ http.ResponseWriter, r *http.Request) {
					_, _ = io.Copy(io.Discard, r.Body) // as a socket's buffer would
					select {
					case <-time.After(drain):
					case <-r.Context().Done():
					}
				})
			})})
			start := time.Now()
			want(t, "status", send(f, request(t.Context(), http.MethodPost, api, huge)).status, status)
			wantBetween(t, "time", time.Since(start), time.Minute, 150*time.Second)
		})
	}
}

func TestAnUploadThatStallsEndsAndIsClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFront(t, httpexec.Config{Base: inMemory(t, false, func(_ int, conn net.Conn) { serveConn(conn, echo) })})
		source, sink := io.Pipe()
		go func() {
			for range 3 {
				_, _ = io.WriteString(sink, "part")
				time.Sleep(time.Second)
			}
		}()
		body, start := &tracked{Reader: source}, time.Now()
		got := send(f, must(http.NewRequestWithContext(t.Context(), http.MethodPost, api, body)))
		want(t, fmt.Sprint(got.err), errors.Is(got.err, messages.ErrOutcomeUnknown) && errors.Is(got.err, context.DeadlineExceeded), true)
		want(t, "time", time.Since(start), 32*time.Second)
		want(t, "closed", body.closed.Load(), 1)
	})
}

func TestASlowUploadIsSentAgainButAHugeOneIsNot(t *testing.T) {
	for _, tc := range []struct {
		body      string
		perSecond int
		status    int
	}{{"a slow body", 2, http.StatusOK}, {huge, 1 << 30, http.StatusTooManyRequests}} {
		run(t, fmt.Sprint(len(tc.body)), func(t *testing.T) {
			f := newFront(t, httpexec.Config{Base: newMock(func(n int, r *http.Request) (*http.Response, error) {
				want(t, "the whole body", string(must(io.ReadAll(r.Body))) == tc.body, true)
				return respond([]int{429, 200}[n-1], "")
			})})
			body := &tracked{Reader: slow{strings.NewReader(tc.body), tc.perSecond}}
			want(t, "status", send(f, must(http.NewRequestWithContext(t.Context(), http.MethodPost, api, body))).status, tc.status)
			want(t, "closed", body.closed.Load(), 1)
		})
	}
}

// streamOf answers with a body that is written later, until its call is cancelled.
func streamOf(r *http.Request, status int, length int64, write func(io.Writer)) (*http.Response, *tracked) {
	source, sink := io.Pipe()
	context.AfterFunc(r.Context(), func() { sink.CloseWithError(r.Context().Err()) })
	go write(sink)
	body := &tracked{Reader: source}
	return &http.Response{StatusCode: status, ContentLength: length, Body: body}, body
}

func TestOnlyABodyOfUnknownLengthMayFallSilent(t *testing.T) {
	for length, wanted := range map[int64]error{-1: nil, 6: context.DeadlineExceeded} {
		run(t, fmt.Sprint(length), func(t *testing.T) {
			f := newFront(t, httpexec.Config{Base: newMock(func(_ int, r *http.Request) (*http.Response, error) {
				resp, _ := streamOf(r, http.StatusOK, length, func(w io.Writer) {
					_, _ = io.WriteString(w, "one")
					select {
					case <-time.After(time.Hour):
						_, _ = io.WriteString(w, "two")
						_ = w.(io.Closer).Close()
					case <-r.Context().Done():
					}
				})
				return resp, nil
			})})
			want(t, "error", get(t, f, "/watch").readErr, wanted)
		})
	}
}

func TestASlowBodyIsSharedIfItsLengthIsKnown(t *testing.T) {
	for length, calls := range map[int64]int{6: 1, -1: 5} {
		run(t, fmt.Sprint(length), func(t *testing.T) {
			base := newMock(func(int, *http.Request) (*http.Response, error) {
				time.Sleep(time.Second)
				return &http.Response{StatusCode: http.StatusOK, ContentLength: length, Body: io.NopCloser(slow{strings.NewReader("abcdef"), 1})}, nil
			})
			f := newFront(t, httpexec.Config{Base: base})
			got := together(5, func(i int) result {
				if i == 0 { // it leaves half way, which must not touch the others
					ctx, leave := context.WithCancel(t.Context())
					time.AfterFunc(3500*ms, leave)
					return send(f, request(ctx, http.MethodGet, api+"/a", ""))
				}
				return get(t, f, "/a")
			})
			for _, other := range got[1:] {
				want(t, "body", other.body, "abcdef")
			}
			want(t, "calls", base.calls(), calls)
			time.Sleep(time.Minute)
		})
	}
}

func TestEveryEndlessBodyThatNobodyTakesIsClosed(t *testing.T) {
	for _, method := range []string{http.MethodGet, http.MethodPut} {
		for _, status := range []int{200, 403, 429, 503} {
			for _, deadline := range []time.Duration{500 * ms, 1100 * ms, 1300 * ms, time.Hour} {
				run(t, fmt.Sprint(method, status, deadline), func(t *testing.T) {
					bodies := make(chan *tracked, 100)
					f := newFront(t, httpexec.Config{Base: newMock(func(n int, r *http.Request) (*http.Response, error) {
						if time.Sleep(time.Second); n > 3 {
							return respond(http.StatusOK, "")
						}
						resp, body := streamOf(r, status, -1, func(io.Writer) {})
						bodies <- body
						return resp, nil
					})})
					together(3, func(i int) error {
						resp, err := f.RoundTrip(request(timeout(t, deadline+time.Duration(i)*ms), method, api, ""))
						if err != nil {
							return err
						}
						return resp.Body.Close()
					})
					time.Sleep(time.Minute)
					wantBetween(t, "bodies", len(bodies), 1, 3)
					for len(bodies) > 0 {
						want(t, "closed", (<-bodies).closed.Load(), 1)
					}
				})
			}
		}
	}
}

func TestARefusalIsKnownAlthoughItsBodyIsLate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const body = `{"__type":"ThrottlingException"}`
		f := newFront(t, httpexec.Config{Base: newMock(func(n int, r *http.Request) (*http.Response, error) {
			if n > 1 {
				return respond(http.StatusOK, "")
			}
			resp, _ := streamOf(r, http.StatusBadRequest, int64(len(body)), func(w io.Writer) {
				time.Sleep(700 * ms)
				_, _ = io.WriteString(w, body)
				_ = w.(io.Closer).Close()
			})
			return resp, nil
		})})
		want(t, "status", send(f, request(t.Context(), http.MethodPost, api, "")).status, http.StatusOK)
	})
}

func TestAHugeUploadIsSentAgainFromGetBody(t *testing.T) {
	for name, available := range map[string]bool{"it gives a body": true, "it fails": false} {
		run(t, name, func(t *testing.T) {
			f := newFront(t, httpexec.Config{Base: newMock(func(n int, r *http.Request) (*http.Response, error) {
				want(t, "the whole body", string(must(io.ReadAll(r.Body))) == huge, true)
				return respond([]int{429, 200}[n-1], "")
			})})
			first, second := &tracked{Reader: strings.NewReader(huge)}, &tracked{Reader: strings.NewReader(huge)}
			req := request(t.Context(), http.MethodPost, api, huge)
			req.Body, req.GetBody = first, func() (io.ReadCloser, error) {
				if !available {
					return nil, io.ErrClosedPipe
				}
				return second, nil
			}
			want(t, "status", send(f, req).status, map[bool]int{true: http.StatusOK, false: http.StatusTooManyRequests}[available])
			want(t, "the first is closed", first.closed.Load(), 1)
			want(t, "the second is closed", second.closed.Load() == 1, available)
		})
	}
}
