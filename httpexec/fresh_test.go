package httpexec_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/sluice-actors/sluice/httpexec"
	"github.com/sluice-actors/sluice/internal/long"
	"github.com/sluice-actors/sluice/internal/wire"
	"github.com/sluice-actors/sluice/messages"
)

func TestARepeatedReadIsAnsweredFromMemoryUntilItIsOld(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFront(t, httpexec.Config{Base: numbered(), FreshFor: 10 * time.Second})
		get(t, f, "/a")
		time.Sleep(9*time.Second - 1) // its call took the other second
		want(t, "while fresh", get(t, f, "/a").body, "1")
		time.Sleep(time.Nanosecond)
		want(t, "when old", get(t, f, "/a").body, "2")
		want(t, "no-cache", get(t, f, "/a", "Cache-Control", "No-Cache").body, "3")
		want(t, "after no-cache", get(t, f, "/a").body, "3")
		want(t, "metric", testutil.GatherAndCompare(f.metrics, strings.NewReader(`
# HELP sluice_http_fresh_reads_total Reads that could be answered from memory, by kind and result.
# TYPE sluice_http_fresh_reads_total counter
sluice_http_fresh_reads_total{kind="http",result="hit"} 2
sluice_http_fresh_reads_total{kind="http",result="miss"} 2
`), "sluice_http_fresh_reads_total"), nil)

		want(t, "closing", f.sys.Close(t.Context()), nil)
		want(t, "after Close", errors.Is(get(t, f, "/a").err, messages.ErrClosed), true)
	})
}

func TestWhatMustNotBeRememberedGoesToTheAPI(t *testing.T) {
	for name, tc := range map[string]struct {
		off               bool
		status            int
		request, response []string
	}{
		"by default":    {off: true, status: 200},
		"an error":      {status: 404},
		"a redirect":    {status: 300},
		"a condition":   {status: 200, request: []string{"If-None-Match", "x"}},
		"a range":       {status: 200, request: []string{"Range", "bytes=1-"}},
		"max-age":       {status: 200, request: []string{"Cache-Control", "private, max-age=0"}},
		"Pragma":        {status: 200, request: []string{"Pragma", "no-cache"}},
		"no-store":      {status: 200, response: []string{"Cache-Control", "no-store"}},
		"Vary: nothing": {status: 200, response: []string{"Vary", "*"}},
	} {
		run(t, name, func(t *testing.T) {
			base := newMock(func(int, *http.Request) (*http.Response, error) { return respond(tc.status, "", tc.response...) })
			cfg := httpexec.Config{Base: base, FreshFor: time.Hour}
			if tc.off {
				cfg.FreshFor = 0
			}
			f := newFront(t, cfg)
			get(t, f, "/a", tc.request...)
			get(t, f, "/a", tc.request...)
			want(t, "calls", base.calls(), 2)
		})
	}
}

func TestMemoryDropsWhatWasUsedLongestAgoWhenItIsFull(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const fit = wire.MaxRemembered>>20 - 1 // bodies of a megabyte, with their overhead
		base := newMock(func(int, *http.Request) (*http.Response, error) { return respond(http.StatusOK, huge[:1<<20]) })
		f := newFront(t, httpexec.Config{Base: base, FreshFor: time.Hour})
		read := func(i int) {
			resp, err := f.RoundTrip(request(t.Context(), http.MethodGet, fmt.Sprint(api, "/", i), ""))
			if err != nil {
				t.Fatal(err)
			}
			_ = resp.Body.Close()
		}
		for i := range fit + 1 {
			read(i)
		}
		read(1)
		want(t, "calls with the second", base.calls(), fit+1)
		read(0)
		want(t, "calls with the first", base.calls(), fit+2)
	})
}

func TestAWriteThatLandsDuringItsResponseIsNotHidden(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFront(t, httpexec.Config{FreshFor: time.Hour, Base: newMock(func(n int, r *http.Request) (*http.Response, error) {
			if r.Method == http.MethodPost {
				return &http.Response{StatusCode: http.StatusOK, ContentLength: -1, Body: io.NopCloser(slow{strings.NewReader("working"), 1})}, nil
			}
			return respond(http.StatusOK, fmt.Sprint(n))
		})})
		resp, err := f.RoundTrip(request(t.Context(), http.MethodPost, api, ""))
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = resp.Body.Close() }()
		want(t, "meanwhile", get(t, f, "/a").body, "2")
		must(io.ReadAll(resp.Body))
		want(t, "afterwards", get(t, f, "/a").body, "3")
	})
}

// counters is an API whose objects count their writes. A read says who asked for
// what, what the count was, and when.
type counters struct {
	mu     sync.Mutex
	luck   *rand.Rand
	counts map[string]int
	late   sync.WaitGroup // writes that land after their 504
	reads  int
}

func (c *counters) roll(n int) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.luck.IntN(n)
}

func (c *counters) count(path string, add int) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.counts[path] += add
	return c.counts[path]
}

// maxLatency is the longest that counters takes to answer.
const maxLatency = 400 * ms

func (c *counters) RoundTrip(r *http.Request) (*http.Response, error) {
	delay := func() { time.Sleep(time.Duration(c.roll(int(maxLatency / 2)))) }
	delay()
	defer delay()
	switch luck := c.roll(40); {
	case luck < 2:
		return respond(http.StatusTooManyRequests, "")
	case r.Method == http.MethodGet && luck < 4:
		return respond(http.StatusInternalServerError, "")
	case r.Method == http.MethodGet:
		c.mu.Lock()
		c.reads++
		c.mu.Unlock()
		return respond(http.StatusOK, fmt.Sprintln(r.Header.Get("Authorization")+r.URL.RequestURI(), c.count(r.URL.Path, 0), time.Now().UnixNano()))
	case luck < 4:
		c.late.Go(func() {
			time.Sleep(2 * time.Second)
			c.count(r.URL.Path, 1)
		})
		return respond(http.StatusGatewayTimeout, "")
	}
	c.count(r.URL.Path, 1)
	return respond(http.StatusNoContent, "")
}

func TestNoReadIsOlderThanItsSettingOrMissesAWrite(t *testing.T) {
	const life = 3 * time.Second
	asked, sent := 0, 0
	for seed := range uint64(long.Pick(15, 500)) {
		run(t, fmt.Sprint(seed), func(t *testing.T) {
			server := &counters{luck: rand.New(rand.NewPCG(seed, 0)), counts: map[string]int{}}
			acknowledged := &counters{counts: map[string]int{}}
			f := newFront(t, httpexec.Config{Base: server, FreshFor: life})
			for _, reads := range together(4, func(caller int) (reads int) {
				luck := rand.New(rand.NewPCG(seed, uint64(caller)+1))
				for range 40 {
					time.Sleep(time.Duration(luck.IntN(500)) * ms)
					path, start := fmt.Sprint("/things/", luck.IntN(2)), time.Now()
					if luck.IntN(25) == 0 {
						ctx, cancel := context.WithTimeout(t.Context(), time.Duration(1+luck.IntN(1000))*ms)
						if send(f, request(ctx, http.MethodPost, api+path, "")).status == http.StatusNoContent {
							acknowledged.count(path, 1)
						}
						cancel()
						continue
					}
					who, uri := fmt.Sprint("user", luck.IntN(2)), fmt.Sprint(path, "?version=", luck.IntN(2))
					least, landed := acknowledged.count(path, 0), server.count(path, 0)
					got := get(t, f, uri, "Authorization", who)
					if got.status != http.StatusOK {
						continue
					}
					var (
						terms string
						count int
						at    int64
					)
					must(fmt.Sscan(got.body, &terms, &count, &at))
					reads++
					want(t, "whose answer", terms, who+uri)
					if fromMemory := time.Since(start) == 0; fromMemory {
						least = landed // even those whose callers left, or never heard
					}
					if age := start.Sub(time.Unix(0, at)); age > life || count < least {
						t.Errorf("a read was %v old, and saw %d of %d writes", age, count, least)
					}
				}
				return reads
			}) {
				asked += reads
			}
			server.late.Wait()
			sent += server.reads
		})
	}
	wantBetween(t, "calls for 100 reads", 100*sent/asked, 1, 75)
}
