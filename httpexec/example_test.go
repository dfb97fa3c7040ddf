package httpexec_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/httpexec"
)

// This API turns down its first call with a 403, as GitHub does. The caller never
// sees that.
func ExampleNewTransport() {
	var calls atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if calls.Add(1) == 1 {
			w.Header().Set("Retry-After", "0.05")
			w.WriteHeader(http.StatusForbidden)
		}
	}))
	defer server.Close()

	sys, err := actors.NewSystem(actors.Config{})
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = sys.Close(context.Background()) }()
	transport, err := httpexec.NewTransport(sys, httpexec.Config{})
	if err != nil {
		log.Panic(err)
	}
	client := &http.Client{Transport: transport}

	resp, err := client.Post(server.URL+"/issues", "application/json", strings.NewReader("{}"))
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = resp.Body.Close() }()
	fmt.Println(resp.Status, "after", calls.Load(), "calls")
	// Output: 200 OK after 2 calls
}

// This API takes its action in a header, and refuses with a 200.
func ExampleConfig_hooks() {
	var calls atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, []string{`{"error":"ratelimited"}`, `{"ok":true}`}[calls.Add(1)-1])
	}))
	defer server.Close()

	sys, err := actors.NewSystem(actors.Config{})
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = sys.Close(context.Background()) }()
	transport, err := httpexec.NewTransport(sys, httpexec.Config{
		Route: func(req *http.Request) string { return req.Header.Get("X-Action") },
		Classify: func(resp *http.Response) httpexec.Verdict {
			if start, _ := io.ReadAll(resp.Body); string(start) == `{"error":"ratelimited"}` {
				return httpexec.Throttled(0)
			}
			return httpexec.Verdict{}
		},
	})
	if err != nil {
		log.Panic(err)
	}

	resp, err := (&http.Client{Transport: transport}).Get(server.URL)
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = resp.Body.Close() }()
	body, _ := io.ReadAll(resp.Body)
	fmt.Println(string(body))
	// Output: {"ok":true}
}
