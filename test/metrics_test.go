package test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	dto "github.com/prometheus/client_model/go"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/internal/metrics"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

// allMetrics returns the metrics of a System that has served one request.
func allMetrics(t *testing.T, namespace string) (families []*dto.MetricFamily) {
	t.Helper()
	inWorldWith(t, actors.Config{Namespace: namespace}, func(w *world) {
		b := w.batcher(options{Key: func(int) int { return 987654 }, Each: new(journal).each(nil)})
		wantSuccess(w, b.Submit(messages.WithTenant(w.Context(), "a-tenant"), 1))
		metrics.Of(w.sys).FreshReads("a kind")
		families = must(w.registry.Gather())
	})
	return families
}

func TestMetricsPassPromlintAndNameNoKeyOrTenant(t *testing.T) {
	families := allMetrics(t, "")
	if problems := must(promlint.NewWithMetricFamilies(families).Lint()); len(problems) > 0 {
		t.Errorf("promlint: %v", problems)
	}
	if text := fmt.Sprint(families); strings.Contains(text, `"987654"`) || strings.Contains(text, "a-tenant") {
		t.Errorf("a label holds the key or the tenant: %s", text)
	}
}

func TestTheProvidersHistogramsKeepTheirNamesAndBuckets(t *testing.T) {
	bounds := map[string][]float64{}
	for _, family := range allMetrics(t, "karpenter_ibm") {
		for _, bucket := range family.GetMetric()[0].GetHistogram().GetBucket() {
			bounds[family.GetName()] = append(bounds[family.GetName()], bucket.GetUpperBound())
		}
	}
	if got := bounds["karpenter_ibm_batcher_batch_time_seconds"]; !slices.Equal(got, prometheus.DefBuckets) {
		t.Errorf("got the time buckets %v", got)
	}
	if got := bounds["karpenter_ibm_batcher_batch_size"]; len(got) != 34 || got[0] != 1 || got[33] != 1000 {
		t.Errorf("got the size buckets %v", got)
	}
}

func TestAClashOfMetricsIsAnErrorUntilTheFirstSystemCloses(t *testing.T) {
	inWorld(t, func(w *world) {
		_, err := actors.NewSystem(actors.Config{Registerer: w.registry})
		_ = wantAs[prometheus.AlreadyRegisteredError](w, err)
		_, err = actors.NewSystem(actors.Config{Namespace: "no spaces"})
		wantContains(w, fmt.Sprint(err), "Namespace")

		taken := prometheus.NewRegistry()
		taken.MustRegister(prometheus.NewCounter(prometheus.CounterOpts{Name: "sluice_batcher_batch_size"}))
		_, err = actors.NewSystem(actors.Config{Registerer: taken})
		wantContains(w, fmt.Sprint(err), "sluice_batcher_batch_size")

		want(w, "closing", w.sys.Close(w.Context()), nil)
		want(w, "closing the next", must(actors.NewSystem(actors.Config{Registerer: w.registry})).Close(w.Context()), nil)
	})
}

func TestMetricsFollowARequestThroughAThrottle(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		b := w.batcher(options{IdleTimeout: 40 * ms, Quota: newQuota(supervisor.QuotaConfig{Name: "vpc"}), Batch: j.batch(func(n int, _ []int) error {
			if time.Sleep(time.Second); n == 1 {
				return messages.Throttled(errAPI, 10*time.Second)
			}
			return nil
		})})
		futures := submitAll(messages.WithPriority(w.Context(), messages.High), b, upTo(3))
		pass(500 * ms)
		want(w, "in flight", w.metric("batcher_calls_in_flight"), 1)
		want(w, "queued during the call", w.metric("batcher_queue_depth"), 0)
		pass(4500 * ms)
		want(w, "queued during the pause", w.metric("batcher_queue_depth", "high"), 3)
		want(w, "oldest", w.metric("batcher_oldest_request_age_seconds"), 5)
		want(w, "paused", w.metric("quota_paused_seconds_total", "vpc"), 3.96)
		wantSuccess(w, futures...)

		want(w, "successes", w.metric("batcher_requests_total", "success"), 3)
		want(w, "throttled calls", w.metric("batcher_upstream_calls_total", "throttled"), 1)
		want(w, "retries", w.metric("batcher_rate_limit_retries_total"), 1)
		want(w, "idle windows", w.metric("batcher_windows_closed_total", "idle"), 1)
		w.wantHistogram("queue_wait_seconds", 3, 0.04, 0.05)
		w.wantHistogram("request_duration_seconds", 3, 12.04, 20)
		w.wantHistogram("batch_size", 1, 3, 4)
	})
}

// wantHistogram wants count entries of one value, whose bucket ends at bound.
func (w *world) wantHistogram(name string, count uint64, value, bound float64) {
	w.Helper()
	families := must(w.registry.Gather())
	at := slices.IndexFunc(families, func(f *dto.MetricFamily) bool { return f.GetName() == "sluice_batcher_"+name })
	h := families[at].GetMetric()[0].GetHistogram()
	want(w, name+" count", h.GetSampleCount(), count)
	wantBetween(w, name+" mean", h.GetSampleSum()/float64(count), value-1e-9, value+1e-9)
	for _, bucket := range h.GetBucket() {
		want(w, fmt.Sprint(name, " up to ", bucket.GetUpperBound()), bucket.GetCumulativeCount() == count, bucket.GetUpperBound() >= bound)
	}
}

func TestTheDashboardTheAlertsAndTheManualNameRealMetrics(t *testing.T) {
	var names []string
	for _, family := range allMetrics(t, "") {
		names = append(names, family.GetName())
	}
	for file, namesAll := range map[string]bool{"../deploy/dashboard.json": true, "../deploy/alerts.yaml": false, "../docs/observability.md": true} {
		named := regexp.MustCompile(`sluice_(batcher|quota|http)_\w+`).FindAllString(string(must(os.ReadFile(file))), -1)
		for i, name := range named {
			if named[i] = strings.TrimSuffix(name, "_bucket"); !slices.Contains(names, named[i]) {
				t.Errorf("%s names %s, which does not exist", file, name)
			}
		}
		for _, name := range names {
			if (namesAll || len(named) == 0) && !slices.Contains(named, name) {
				t.Errorf("%s leaves out %s", file, name)
			}
		}
	}
}

func TestPromtoolAcceptsTheAlertsAndTheDashboard(t *testing.T) {
	if _, err := exec.LookPath("promtool"); err != nil && os.Getenv("CI") == "" {
		t.Skip("promtool is not on the PATH")
	}
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	if err := json.Unmarshal(must(os.ReadFile("../deploy/dashboard.json")), &dashboard); err != nil {
		t.Fatal(err)
	}
	rules := "groups:\n- name: dashboard\n  rules:\n"
	variables := strings.NewReplacer("$__rate_interval", "1m", "$batcher", ".*")
	for i, panel := range dashboard.Panels {
		for j, target := range panel.Targets {
			rules += fmt.Sprintf("  - record: panel_%d_%d\n    expr: %q\n", i, j, variables.Replace(target.Expr))
		}
	}
	queries := filepath.Join(t.TempDir(), "queries.yaml")
	if err := os.WriteFile(queries, []byte(rules), 0o600); err != nil || !strings.Contains(rules, "expr") {
		t.Fatalf("got %v, and the queries %s", err, rules)
	}
	for _, args := range [][]string{{"check", "rules", "../deploy/alerts.yaml", queries}, {"test", "rules", "../deploy/alerts_test.yaml"}} {
		if out, err := exec.CommandContext(t.Context(), "promtool", args...).CombinedOutput(); err != nil {
			t.Errorf("promtool %v: %v\n%s", args, err, out)
		}
	}
}
