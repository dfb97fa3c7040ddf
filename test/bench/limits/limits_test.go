package main

import (
	"context"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
)

var bare layer = func(base http.RoundTripper) http.RoundTripper { return base }

// tight lets 5 of its 20 creates through at once.
var tight = shape{"tight", within(2), flood(create, 20), ibmsim.Config{Limit: ibmsim.Limit{Rate: 1, Burst: 5}, Latency: 100 * ms}}

func playOnce(t *testing.T, s shape, through layer) line {
	return line{s.name, s.target, simulation{t: t, runs: 1}.play(s, through.client)}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func TestAFailedRequestFailsTheCommand(t *testing.T) {
	l := playOnce(t, tight, bare)
	wantError(t, harm([]line{l}), "15 of 20 requests failed")
	if r := l.results[0]; r.refusals != 15 || l.target.metBy(r) {
		t.Errorf("got %+v, want 15 refusals and a missed target", r)
	}
}

func TestARequestDoneTwiceFailsTheCommand(t *testing.T) {
	twice := func(base http.RoundTripper) http.RoundTripper {
		return roundTripFunc(func(req *http.Request) (*http.Response, error) {
			discard(must(sendCopy(base, req)))
			return sendCopy(base, req)
		})
	}
	l := playOnce(t, shape{traffic: flood(read, 3), cloud: ibmsim.Config{Latency: 100 * ms}}, twice)
	wantError(t, harm([]line{l}), "3 requests were done twice")
}

func TestAClientThatKnowsTheLimitReachesTheFloor(t *testing.T) {
	s := shape{traffic: flood(read, 100), cloud: ibmsim.Config{Limit: ibmsim.Limit{Rate: 10, Burst: 1}, Latency: 100 * ms}}
	if r := playOnce(t, s, failsafeRetries(time.Second, failsafeLimiter(10))).results[0]; r.overFloor != 1 || r.refusals > 0 {
		t.Errorf("got %+v", r)
	}
}

func TestEverySettingComesBackAfterARefusal(t *testing.T) {
	s := shape{traffic: flood(create, 3), cloud: ibmsim.Config{Limit: ibmsim.Limit{Rate: 0.5, Burst: 1}, Latency: 100 * ms}}
	for _, p := range peers(true) {
		for _, setting := range p.settings {
			if r := playOnce(t, s, setting.layer).results[0]; r.failed > 0 || r.refusals == 0 {
				t.Errorf("%s, %s: got %+v, want a refusal and no failure", p.name, setting.name, r)
			}
		}
	}
}

func TestAPeerIsShownAtItsBestAndMarkedWhereItWins(t *testing.T) {
	took := func(overFloor float64, refusals int) result {
		return result{requests: 100, overFloor: overFloor, refusals: refusals}
	}
	c := comparison{
		shapes: []shape{{name: "a"}, {name: "b"}},
		sluice: record{results: []result{took(1.1, 0), took(1.1, 0)}},
		peers: []peerRecords{{"peer", []record{
			{"gives up", []result{{requests: 100, failed: 1, overFloor: 0.1}, took(1.5, 0)}},
			{"never waits", []result{took(1, 900), took(1, 900)}},
			{"suits a", []result{took(1.01, 2), took(9, 0)}},
			{"middling", []result{took(1.2, 5), took(1.2, 5)}},
		}}},
	}
	var out strings.Builder
	c.printBestOverall(&out)
	c.printBestForEach(&out)
	for _, want := range []string{"| peer: middling |", "| a | 1.10, 0 | **1.01, 2** (suits a) |", "| b | 1.10, 0 | 1.20, 5 (middling) |"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("%q is not in:%s", want, &out)
		}
	}
}

func TestEachServerRefusesABareClient(t *testing.T) {
	backend := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { time.Sleep(backendLatency) }))
	defer backend.Close()
	for _, s := range realShapes() {
		t.Run(s.name, func(t *testing.T) {
			if _, err := s.proxy.find(); err != nil && os.Getenv("CI") == "" {
				t.Skip(err)
			}
			address, stop, err := s.proxy.start(t.Context(), t.TempDir(), backend.Listener.Addr().String())
			if err != nil {
				t.Fatal(err)
			}
			defer stop()
			transport := &http.Transport{DisableKeepAlives: true}
			r := flood(read, 200).play(t.Context(), api{"http://" + address, transport, time.Second, time.Minute}, bare.client)
			if r.refusals == 0 || r.failed != r.refusals || r.requests-r.failed < s.atOnce {
				t.Errorf("got %+v, want %d or more served, and the rest refused", r, s.atOnce)
			}
			wantError(t, r.firstError, s.name[len(s.name)-len("429"):])
		})
	}
}

func TestAServerThatCannotRunIsAClearError(t *testing.T) {
	start := func(ctx context.Context, p proxy) error {
		_, _, err := p.start(ctx, t.TempDir(), "127.0.0.1:1")
		return err
	}
	wantError(t, start(t.Context(), proxy{program: "absent", debianPackage: "its-package"}), "absent is not installed: install Debian's its-package")
	wantError(t, start(t.Context(), proxy{program: "sh", args: []string{"-c", "echo bad directive; exit 1"}}), "bad directive")
}

func TestBadFlagsAreNamed(t *testing.T) {
	for args, want := range map[string]string{
		"-on cloud": `"cloud"`, "-rows nothing": `"nothing"`, "-runs -1": "-runs", "-refusal -1s": "-refusal",
		"-each": "needs -peers", "-peers -on servers": "simulator only",
	} {
		wantError(t, parseOptions(strings.Fields(args)).run(t, t.Output()), want)
	}
}
