package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path"
	"strconv"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/httpexec"
	"github.com/sluice-actors/sluice/ibmexec"
)

func transportTable() table {
	const callers = 1000
	bare := func(connections int) func(*testing.B) http.RoundTripper {
		return func(b *testing.B) http.RoundTripper {
			transport := &http.Transport{MaxIdleConnsPerHost: connections, MaxConnsPerHost: connections}
			b.Cleanup(transport.CloseIdleConnections)
			return transport
		}
	}
	sluiced := func(b *testing.B) http.RoundTripper {
		return must(httpexec.NewTransport(newSystem(b), httpexec.Config{}))
	}
	ibm := func(b *testing.B) http.RoundTripper {
		return must(ibmexec.New(newSystem(b), ibmexec.Config{})).Transport()
	}
	// get reads that many URLs in turn, or with 0 a new one each time.
	get := func(urls int, timeout time.Duration, transport func(*testing.B) http.RoundTripper) func(*testing.B) {
		return func(b *testing.B) {
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Content-Type", "application/json")
				_, _ = io.WriteString(w, path.Base(r.URL.Path))
			}))
			b.Cleanup(server.Close)
			client := &http.Client{Transport: transport(b), Timeout: timeout}
			drive(b, callers, func(ctx context.Context, i int) (int, error) {
				id := i
				if urls > 0 {
					id %= urls
				}
				got, err := getNumber(ctx, client, server.URL+"/v1/subnets/"+strconv.Itoa(id))
				return i - id + got, err
			})
		}
	}
	const (
		bareMany, bareFew = "distinct URLs: `http.Client`, 1,000 connections", "distinct URLs: `http.Client`, 100 connections"
		throughHTTP       = "distinct URLs: `httpexec`, 100 connections"
		throughIBM        = "distinct URLs: `ibmexec`, 100 connections"
		bareTimed, timed  = "distinct URLs, a `Timeout`: `http.Client`, 1,000 connections", "distinct URLs, a `Timeout`: `httpexec`"
	)
	return table{
		name: "transport", title: "GETs over loopback HTTP: 1,000 callers, no limit, the server in the same process",
		figures: []string{"requests/s", "allocs/op"}, passes: 3,
		rows: []row{
			{bareMany, get(0, 0, bare(callers))},
			{bareFew, get(0, 0, bare(100))},
			{throughHTTP, get(0, 0, sluiced)},
			{throughIBM, get(0, 0, ibm)},
			{bareTimed, get(0, time.Minute, bare(callers))},
			{timed, get(0, time.Minute, sluiced)},
			{"100 URLs: `http.Client`, 1,000 connections", get(100, 0, bare(callers))},
			{"100 URLs: `httpexec`", get(100, 0, sluiced)},
		},
		ratios: []ratio{
			{"`httpexec` over `http.Client` with 1,000 connections", throughHTTP, bareMany},
			{"`httpexec` over `http.Client` with 100 connections", throughHTTP, bareFew},
			{"`ibmexec` over `http.Client` with 100 connections", throughIBM, bareFew},
			{"`httpexec` over `http.Client` with 1,000 connections, both with a `Timeout`", timed, bareTimed},
		},
	}
}

func getNumber(ctx context.Context, client *http.Client, url string) (int, error) {
	resp, err := client.Do(must(http.NewRequestWithContext(ctx, http.MethodGet, url, nil)))
	if err != nil {
		return 0, err
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	if err != nil || resp.StatusCode != http.StatusOK {
		return 0, fmt.Errorf("status %d: %w", resp.StatusCode, err)
	}
	return strconv.Atoi(string(body))
}
