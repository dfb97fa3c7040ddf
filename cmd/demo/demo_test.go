package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"charm.land/lipgloss/v2"
	"go.uber.org/goleak"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/internal/long"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const quick = " --latency 1ms --boot 0 --lock 0"

func demo(ctx context.Context, line string) (status int, stdout, stderr string) {
	return demoOn(ctx, loopback, line)
}

// inMemory is a network for virtual time. Nothing listens at its addresses.
func inMemory() network {
	port := 0
	return func(_ *session, sim *ibmsim.Sim) (string, http.RoundTripper, error) {
		port++
		return fmt.Sprint("http://127.0.0.1:", port), sim.Transport(), nil
	}
}

// virtually runs a command line in virtual time.
func virtually(t *testing.T, line string) (status int, stdout, stderr string) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { status, stdout, stderr = demoOn(t.Context(), inMemory(), line) })
	return status, stdout, stderr
}

func demoOn(ctx context.Context, network network, line string) (status int, stdout, stderr string) {
	var out, errs strings.Builder
	status = execute(ctx, network, strings.Fields(line), &out, &errs)
	return status, out.String(), errs.String()
}

func outcomesOf(t *testing.T, line string) []outcome {
	t.Helper()
	status, stdout, stderr := demo(t.Context(), line+" --json")
	return decodeOutcomes(t, status, stdout, stderr)
}

func virtualOutcomesOf(t *testing.T, line string) []outcome {
	t.Helper()
	status, stdout, stderr := virtually(t, line+" --json")
	return decodeOutcomes(t, status, stdout, stderr)
}

func decodeOutcomes(t *testing.T, status int, stdout, stderr string) []outcome {
	t.Helper()
	var printed struct{ Runs []outcome }
	if err := json.Unmarshal([]byte(stdout), &printed); err != nil || status != 0 || stderr != "" {
		t.Fatalf("got the status %d, %v, and\n%s%s", status, err, stdout, stderr)
	}
	return printed.Runs
}

// background runs a command until the test ends, and returns its first line.
func background(t *testing.T, line string) string {
	t.Helper()
	out, in := io.Pipe()
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		execute(t.Context(), loopback, strings.Fields(line), in, in)
	}()
	first, err := bufio.NewReader(out).ReadString('\n')
	if err != nil || out.Close() != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { <-ended })
	return strings.TrimSpace(first)
}

func TestEveryScenarioRunsThreeWays(t *testing.T) {
	for scenario := range scenarios {
		t.Run(scenario, func(t *testing.T) {
			t.Parallel()
			runs := outcomesOf(t, "flood --requests 55 --limit 0 --scenario "+scenario+quick)
			for i, name := range strategies["all"] {
				if r := runs[i]; r.Strategy != name || r.Succeeded != 55 || r.APICalls == 0 || *r.Duplicates != 0 || r.Seconds < *r.FloorSeconds {
					t.Errorf("got %+v", r)
				}
			}
		})
	}
}

func TestFloodsCanShareASimulatorThatRunsElsewhere(t *testing.T) {
	long.Only(t)
	t.Parallel()
	url := background(t, "sim --limit 20 --burst 2"+quick)
	for range 2 { // with names of their own
		r := outcomesOf(t, "flood --scenario create --strategy sluice --requests 10 --url "+url)[0]
		if r.Succeeded != 10 || r.APICalls != 10+r.Throttled || r.Duplicates != nil || r.FloorSeconds != nil {
			t.Errorf("got %+v", r)
		}
	}
}

func TestABadCommandLineGetsOneLine(t *testing.T) {
	for line, cause := range map[string]string{
		"--nope": "--nope", "nope": "nope", "--scenario x": "--scenario", "--strategy x": "--strategy", "--requests 0": "--requests",
		"--limit NaN": "--limit", "--burst -1": "--burst", "--change 5s": "--change", "--hint x": "--hint", "--redis x": "--redis",
		"--url ftp://127.0.0.1": "--url", "--report /no/such/folder/r.html": "--report", "sim --addr 127.0.0.1:99999": "--addr", "soak --to 1": "--to",
		"--broken 151": "--broken", "--outage 0s": "--outage", "--outage 1s=x": "--outage", "--noise 1": "--noise", "--concurrent -1": "--concurrent",
		"--refuse-with 200": "--refuse-with", "--announce x": "--announce", "--announce ietf --limit 0": "--announce", "--spread NaN": "--spread",
		"--scenario provider --strategy windowed": "--strategy", "--scenario provider --url http://127.0.0.1:1": "--url",
		"--route-limit create_instance": "--route-limit", "--route-limit nope=1": "create_instance",
	} {
		status, stdout, stderr := demo(t.Context(), line)
		if status != 2 || stdout != "" || strings.Count(stderr, "\n") != 1 || !strings.Contains(stderr, cause) {
			t.Errorf("%s: got the status %d, and %q %q", line, status, stdout, stderr)
		}
	}
}

func TestOnlyLoopbackURLsPass(t *testing.T) {
	for url, passes := range map[string]bool{
		"http://127.0.0.1:1": true, "http://[::1]:1": true, "http://localhost:1": true,
		"http://192.0.2.1": false, "http://127.0.0.1.example.test": false, "http://127.0.0.1@example.test": false,
	} {
		if err := checkLoopbackURL(url); (err == nil) != passes {
			t.Errorf("%s: got %v", url, err)
		}
	}
}

func TestALostRequestIsAFailure(t *testing.T) {
	sim, err := ibmsim.New(ibmsim.Config{Fault: func(r *http.Request) (fault ibmsim.Fault) {
		if strings.HasPrefix(r.URL.Path, "/v1") {
			fault.Status = http.StatusForbidden
		}
		return fault
	}})
	if err != nil {
		t.Fatal(err)
	}
	url, stop, err := serve("127.0.0.1:0", sim)
	if err != nil {
		t.Fatal(err)
	}
	defer stop()
	if status, stdout, stderr := demo(t.Context(), "--scenario create --strategy sluice --requests 3 --url "+url); status != 1 || !strings.Contains(stdout, "0 of 3") {
		t.Errorf("got the status %d, and\n%s%s", status, stdout, stderr)
	}
}

func TestAnInterruptPrintsWhatThereIs(t *testing.T) {
	long.Only(t)
	t.Parallel()
	ctx, interrupt := context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer interrupt()
	if status, stdout, _ := demo(ctx, "--scenario create --requests 100 --limit 0.01"); status != 130 || !strings.Contains(stdout, " of 100") {
		t.Errorf("got the status %d, and\n%s", status, stdout)
	}
}

func TestMetricsAreServedOnLoopback(t *testing.T) {
	long.Only(t)
	t.Parallel()
	url := strings.TrimPrefix(background(t, "--strategy sluice --limit 0.01 --metrics-addr :0"), "metrics at ")
	if !strings.HasPrefix(url, "http://127.0.0.1:") {
		t.Fatalf("got %q", url)
	}
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		resp, err := client.Get(url)
		if err != nil {
			t.Fatal(err)
		}
		page, _ := io.ReadAll(resp.Body)
		if _ = resp.Body.Close(); strings.Contains(string(page), `sluice_batcher_batch_size_count{batcher="create_instance"}`) {
			return
		}
	}
	t.Error("the batchers' metrics never showed")
}

func TestTheReportIsOnePageWithEveryChart(t *testing.T) {
	path := filepath.Join(t.TempDir(), "report.html")
	outcomesOf(t, "--scenario create --requests 5 --report "+path+quick)
	data, err := os.ReadFile(path)
	page := string(data)
	if err != nil || strings.Count(page, "<svg") != len(charts) || strings.Count(page, "5 of 5") != 3 || strings.Contains(page, "src=") || strings.Contains(page, "NaN") {
		t.Errorf("got %v, and the page\n%s", err, page)
	}
}

func TestTheLiveViewFitsAndCanGoWithoutColour(t *testing.T) {
	big := sample{at: time.Hour / 4, succeeded: 30_000, failed: 10_000, calls: 999_999, throttled: 999_999, limit: 1e5}
	big.gauges = gauges{rate: 99_999.9, queued: 50_000, buckets: 1020, beliefs: slices.Repeat([]belief{{"rate", 99_999.9, 99_999, 0}}, 4)}
	runs := []*run{{name: "sluice", requests: 50_000, samples: []sample{big}}}
	for _, plain := range []bool{false, true} {
		text := liveView{title: "title", runs: runs, plain: plain}.View().Content
		if lipgloss.Width(text) > 80 || strings.Contains(text, "\x1b") == plain {
			t.Errorf("plain %v: got %d columns:\n%s", plain, lipgloss.Width(text), text)
		}
	}
}

func TestAShortSoakAnswersEveryLife(t *testing.T) {
	long.Only(t)
	t.Parallel()
	if status, stdout, stderr := demo(t.Context(), "soak --duration 1s --from 2 --to 10 --chaos=false"+quick); status != 0 || !strings.Contains(stdout, " 0 duplicates") {
		t.Errorf("got the status %d, and\n%s%s", status, stdout, stderr)
	}
}
