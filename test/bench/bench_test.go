package main

import (
	"strings"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

// Each benchmark checks its answers, so one run of each also tests it.
func BenchmarkTables(b *testing.B) {
	for _, t := range tables() {
		for _, r := range t.rows {
			b.Run(t.name+"/"+r.name, r.run)
		}
	}
}

func TestEveryRetryerComesBackAfterARefusal(t *testing.T) {
	for _, r := range retryers {
		t.Run(r.name, func(t *testing.T) {
			t.Parallel()
			got := r.flood(ibmsim.Config{Limit: ibmsim.Limit{Rate: 0.5, Burst: 1}}, 2, 5*time.Minute)
			if got.failed > 0 || got.refusals == 0 {
				t.Errorf("got %+v, want a refusal and no failure", got)
			}
		})
	}
}

func TestAnUnknownTableIsAnError(t *testing.T) {
	if err := run(t.Output(), "do,nothing", 1); err == nil || !strings.Contains(err.Error(), `"nothing"`) {
		t.Errorf("got %v", err)
	}
}
