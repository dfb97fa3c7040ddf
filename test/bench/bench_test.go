package main

import (
	"strings"
	"testing"
	"time"
)

// Each benchmark checks its answers, so one run of each also tests it.
func BenchmarkTables(b *testing.B) {
	for _, t := range tables() {
		for _, r := range t.rows {
			b.Run(t.name+"/"+r.name, r.run)
		}
	}
}

func TestEachRunIsComparedWithTheSameRunOfItsBaseline(t *testing.T) {
	runs := func(nanoseconds ...time.Duration) (results []testing.BenchmarkResult) {
		for _, took := range nanoseconds {
			results = append(results, testing.BenchmarkResult{N: 1, T: took})
		}
		return results
	}
	var out strings.Builder
	table{
		figures: []string{"ns/op"}, rows: []row{{name: "peer"}, {name: "Sluice"}},
		ratios: []ratio{{name: "over the peer", of: "Sluice", to: "peer"}},
	}.printResults(&out, map[string][]testing.BenchmarkResult{"peer": runs(1000, 4000, 2000), "Sluice": runs(900, 2000, 2200)})
	for _, want := range []string{"| peer | 2,000 |", "| over the peer | 0.90 | 0.50 | 1.10 | 0.50 to 1.10 |"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("%q is not in:%s", want, &out)
		}
	}
}

func TestAnUnknownTableIsAnError(t *testing.T) {
	if err := run(t.Output(), "do,nothing", 1); err == nil || !strings.Contains(err.Error(), `"nothing"`) {
		t.Errorf("got %v", err)
	}
}
