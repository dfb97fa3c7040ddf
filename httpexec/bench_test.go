package httpexec_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/httpexec"
)

// BenchmarkGet has 1,000 callers read over loopback, from a server in the same
// process that has no limit.
func BenchmarkGet(b *testing.B) {
	bare := func(b *testing.B) http.RoundTripper {
		base := &http.Transport{MaxIdleConnsPerHost: 100, MaxConnsPerHost: 100}
		b.Cleanup(base.CloseIdleConnections)
		return base
	}
	sluice := func(freshFor time.Duration) func(*testing.B) http.RoundTripper {
		return func(b *testing.B) http.RoundTripper { return newFront(b, httpexec.Config{FreshFor: freshFor}) }
	}
	for _, row := range []struct {
		name      string
		urls      int64
		transport func(*testing.B) http.RoundTripper
	}{
		{"distinct/bare", 1 << 62, bare},
		{"distinct/sluice", 1 << 62, sluice(0)},
		{"100 URLs/sluice", 100, sluice(0)},
		{"100 URLs/FreshFor", 100, sluice(time.Hour)},
	} {
		b.Run(row.name, func(b *testing.B) {
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.URL.Path) }))
			b.Cleanup(server.Close)
			transport := row.transport(b)
			var next atomic.Int64
			b.ReportAllocs()
			b.ResetTimer()
			together(1000, func(int) (done struct{}) {
				for i := next.Add(1); i <= int64(b.N); i = next.Add(1) {
					path := "/v1/subnets/" + strconv.FormatInt(i%row.urls, 10)
					if got := send(transport, must(http.NewRequestWithContext(b.Context(), http.MethodGet, server.URL+path, nil))); got.body != path {
						b.Errorf("got %+v", got)
					}
				}
				return done
			})
		})
	}
}
