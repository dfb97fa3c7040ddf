package test

import (
	"flag"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"text/tabwriter"
	"time"

	"github.com/sluice-actors/sluice/httpexec"
	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/internal/long"
)

var (
	sweepPoints = flag.Int("sweep.points", 0, "jobs for each kind of limit; 0 runs a few small ones")
	sweepSeed   = flag.Uint64("sweep.seed", 1, "seed of the sweep")
	sweepRows   = flag.String("sweep.rows", "", "sweep only the kinds whose name has this text")
	sweepSlow   = flag.Bool("sweep.slow", false, "make a 429 take as long as a call, and only report")
)

// sweepJob is a simulated cloud, and the requests that meet it.
type sweepJob struct {
	ibmsim.Config
	requests int
	// small is set if the job is too short to hide the batching of creates.
	small bool
	// If waves is set the requests come so many times, with rest between. The
	// slowest wave from the third on counts, and the refusals of all.
	waves int
	rest  time.Duration
}

// limitKind is one row of the targets in docs/quota.md.
type limitKind struct {
	name     string
	overTime float64 // the most time over the floor
	// A job may draw share refusals for each request, and extra more.
	share, extra float64
	shape        func(*sweepJob, *rand.Rand)
}

func logUniform(r *rand.Rand, least, most float64) float64 {
	return least * math.Pow(most/least, r.Float64())
}

func window(algorithm ibmsim.Algorithm) func(*sweepJob, *rand.Rand) {
	return func(j *sweepJob, r *rand.Rand) {
		j.Limit.Algorithm, j.Limit.Window = algorithm, []time.Duration{1, 1, 1, 2, 5}[r.IntN(5)]*time.Second
	}
}

func announcing(shape func(*sweepJob, *rand.Rand)) func(*sweepJob, *rand.Rand) {
	return func(j *sweepJob, r *rand.Rand) {
		shape(j, r)
		j.Limit.Announce = ibmsim.AnnounceEpoch + ibmsim.Announcement(r.IntN(4))
	}
}

func plainBucket(*sweepJob, *rand.Rand) {}

func likeNginx(j *sweepJob) {
	j.Limit.Status, j.Limit.Hint = http.StatusServiceUnavailable, ibmsim.HintNone
}

// capInPlaceOfRate turns the limit into a cap that comes to the same rate.
func capInPlaceOfRate(j *sweepJob, r *rand.Rand) {
	most := int(logUniform(r, 2, min(64, 2*j.Limit.Rate)))
	j.Latency = time.Duration(float64(most) / j.Limit.Rate * float64(time.Second))
	j.Limit = ibmsim.Limit{Concurrent: most, Hint: j.Limit.Hint}
}

func smallJob(requests, burst int) func(*sweepJob, *rand.Rand) {
	return func(j *sweepJob, _ *rand.Rand) {
		j.small, j.requests, j.Limit.Rate, j.Limit.Burst = true, requests, 20, burst
	}
}

var limitKinds = []limitKind{
	{"Token bucket, burst of 1 to 4 s", 1.05, 0.02, 10, plainBucket},
	{"Token bucket, smaller burst", 1.15, 0.03, 10, func(j *sweepJob, r *rand.Rand) {
		j.Limit.Burst = max(1, int(j.Limit.Rate*logUniform(r, 0.005, 0.9)))
	}},
	{"Refusals use up quota", 1.15, 0.03, 10, func(j *sweepJob, _ *rand.Rand) { j.Limit.CountRefused = true }},
	{"Fixed window of 1 to 5 s", 1.30, 0.05, 10, window(ibmsim.FixedWindow)},
	{"Sliding window of 1 to 5 s", 1.30, 0.05, 10, window(ibmsim.SlidingWindow)},
	{"Limit halves, later doubles", 1.20, 0.03, 10, func(j *sweepJob, r *rand.Rand) {
		halves := 10*time.Second + time.Duration(r.Int64N(int64(10*time.Second)))
		doubles := halves + 10*time.Second + time.Duration(r.Int64N(int64(10*time.Second)))
		j.Limit.Changes = []ibmsim.Change{{After: halves, Rate: j.Limit.Rate / 2}, {After: doubles, Rate: j.Limit.Rate * float64(1+r.IntN(2))}}
	}},
	{"Bare 503, with a burst", 1.30, 0.03, 10, func(j *sweepJob, _ *rand.Rand) { likeNginx(j) }},
	{"Bare 503, no burst", 1.15, 0.03, 10, func(j *sweepJob, _ *rand.Rand) {
		likeNginx(j)
		j.Limit.Burst = 1
	}},
	{"Bare 503, cap on concurrent calls", 1.10, 0.03, 10, func(j *sweepJob, r *rand.Rand) {
		capInPlaceOfRate(j, r)
		likeNginx(j)
	}},
	{"503 with Retry-After", 1.05, 0.03, 10, func(j *sweepJob, _ *rand.Rand) {
		j.Limit.Status, j.Limit.Hint = http.StatusServiceUnavailable, ibmsim.HintSeconds
	}},
	{"Cap, varied latency", 1.15, 0.03, 10, func(j *sweepJob, r *rand.Rand) {
		capInPlaceOfRate(j, r)
		j.Spread = 0.3 + 0.7*r.Float64()
	}},
	{"Announced bucket", 1.05, 0, 5, announcing(plainBucket)},
	{"Announced fixed window", 1.05, 0, 5, announcing(window(ibmsim.FixedWindow))},
	{"Announced sliding window", 1.05, 0, 5, announcing(window(ibmsim.SlidingWindow))},
	{"2% refused at any rate", 2.5, 0.03, 10, func(j *sweepJob, _ *rand.Rand) {
		j.requests, j.Limit, j.Latency = 1000, ibmsim.Limit{Noise: 0.02, Hint: ibmsim.HintNone}, max(j.Latency, j.RefusalLatency)
	}},
	{"First use: 30 within the burst", 2.5, 0.03, 10, smallJob(30, 40)},
	{"First use: 100 of 3 s, no limit", 1.35, 0.03, 10, func(j *sweepJob, _ *rand.Rand) {
		j.small, j.requests, j.Limit, j.Latency = true, 100, ibmsim.Limit{}, 3*time.Second
	}},
	{"First use: 120 at 20/s, burst 40", 1.15, 0.03, 10, smallJob(120, 40)},
	{"Waves of 100 at 20/s, burst 60", 1.2, 0.03, 10, func(j *sweepJob, r *rand.Rand) {
		smallJob(100, 60)(j, r)
		j.waves, j.rest = 5, []time.Duration{1, 15}[r.IntN(2)]*time.Minute
	}},
}

// flood creates n instances, wants them all made once, and returns the time
// over the floor and the number of 429s.
func flood(t *testing.T, cfg ibmsim.Config, n int) (overFloor float64, refusals int) {
	t.Helper()
	inWorld(t, func(w *world) {
		c := w.cloud(cfg, ibmexec.Config{})
		must(c.auth.GetToken())                 // the floor has no time for it
		pass(time.Duration(cfg.Seed%1000) * ms) // dates are whole seconds, so the phase matters
		started := time.Now()
		wantSuccess(w, c.createAll(n)...)
		want(w, "instances", len(c.sim.Instances()), n)
		overFloor = float64(time.Since(started)) / float64(cfg.Floor(map[string]int{"create_instance": n}, 100))
		refusals = c.sim.Stats().Throttled
	})
	return overFloor, refusals
}

// play runs the job. It creates instances, unless the job is small or meets
// 503s, after which a create would be in doubt. Then it looks instances up.
func (j sweepJob) play(t *testing.T) (overFloor float64, refusals int) {
	t.Helper()
	if j.Limit.Status == 0 && !j.small {
		return flood(t, j.Config, j.requests)
	}
	inWorld(t, func(w *world) {
		j.NoAuth = true
		sim := must(ibmsim.New(j.Config))
		client := &http.Client{Transport: must(httpexec.NewTransport(w.sys, httpexec.Config{Base: sim.Transport()}))}
		floor := j.Floor(map[string]int{"get_instance": j.requests}, 100)
		for wave := range max(1, j.waves) {
			pass(j.rest + time.Duration(j.Seed%1000)*ms)
			started := time.Now()
			lookUpAll(w, client, j.requests)
			if j.waves == 0 || wave >= 2 {
				overFloor = max(overFloor, float64(time.Since(started))/float64(floor))
			}
		}
		refusals = sim.Stats().Throttled
	})
	return overFloor, refusals
}

// lookUpAll looks up n instances that do not exist, and wants to hear so of each.
func lookUpAll(w *world, client *http.Client, n int) {
	var all sync.WaitGroup
	for i := range n {
		all.Go(func() {
			url := fmt.Sprintf("%s/instances/%d?version=2026-01-01&generation=2", vpcURL, i)
			resp, err := client.Do(must(http.NewRequestWithContext(w.Context(), http.MethodGet, url, nil)))
			if err != nil {
				w.Error(err)
				return
			}
			_, _ = io.Copy(io.Discard, resp.Body)
			_ = resp.Body.Close()
			want(w, "status", resp.StatusCode, http.StatusNotFound)
		})
	}
	all.Wait()
}

// TestQuotaSweep plays jobs of about 50 s against random limits, through the whole
// stack. A few of the hardest points miss their target, so it fails if many do, or
// if any misses by far. Package limit sweeps many more points on a model.
func TestQuotaSweep(t *testing.T) {
	long.Only(t)
	points, fastest := *sweepPoints, 500.0
	if points == 0 {
		points, fastest = long.Pick(1, 3), long.Pick(8.0, 40)
	}
	sweep(t, limitKinds, points, fastest, [2]int{20, 200}, 2+points*len(limitKinds)/5)
}

// Refusals that arrive at once leave less room for misses.
func TestRateLimitsThatRefuseAtOnce(t *testing.T) {
	const rateKinds, points = 6, 6
	if !long.Enabled {
		t.Skip("it needs the tag long")
	}
	sweep(t, limitKinds[:rateKinds], points, 40, [2]int{0, 20}, 2+points*rateKinds/10)
}

// sweep plays so many jobs of each kind, with refusals that take a range of
// milliseconds, and lets mostMissed of them miss their target.
func sweep(t *testing.T, kinds []limitKind, points int, fastest float64, refusal [2]int, mostMissed int) {
	t.Helper()
	var report strings.Builder
	table := tabwriter.NewWriter(&report, 0, 0, 1, ' ', tabwriter.Debug)
	_, _ = fmt.Fprintln(table, "Limit\t Target\t Met\t Time: median\t worst\t Refusals over allowance: median\t worst")
	missed := 0
	for row, kind := range kinds {
		if !strings.Contains(kind.name, *sweepRows) {
			continue
		}
		random := rand.New(rand.NewPCG(*sweepSeed, uint64(row)))
		var times, shares []float64
		met := 0
		for range points {
			job := randomJob(random, fastest, refusal)
			kind.shape(&job, random)
			overFloor, refusals := job.play(t)
			share := float64(refusals) / (kind.share*float64(job.requests*max(1, job.waves)) + kind.extra)
			times, shares = append(times, overFloor), append(shares, share)
			if overFloor <= kind.overTime && share <= 1 {
				met++
				continue
			}
			t.Logf("missed: %.3f × floor, %d refusals: %v a call, %v a refusal, %+v", overFloor, refusals, job.Latency, job.RefusalLatency, job.Limit)
			if !*sweepSlow && (overFloor > 1.5*kind.overTime || share > 2.5) {
				t.Errorf("that is far from the target for: %s", kind.name)
			}
		}
		missed += points - met
		slices.Sort(times)
		slices.Sort(shares)
		_, _ = fmt.Fprintf(table, "%s\t %.2f ×, %.0f%% + %.0f\t %d of %d\t %.3f\t %.3f\t %.2f\t %.2f\n", kind.name, kind.overTime,
			100*kind.share, kind.extra, met, points, times[points/2], times[points-1], shares[points/2], shares[points-1])
	}
	_ = table.Flush()
	t.Log("\n" + report.String())
	if !*sweepSlow && missed > mostMissed {
		t.Errorf("%d of %d jobs missed their target", missed, points*len(kinds))
	}
}

func randomJob(r *rand.Rand, fastest float64, refusal [2]int) sweepJob {
	rate := math.Round(logUniform(r, 2, fastest))
	cfg := ibmsim.Config{
		Seed:    r.Uint64(),
		Latency: time.Duration(logUniform(r, 20, 1000)) * ms,
		Limit:   ibmsim.Limit{Rate: rate, Burst: int(rate * max(1, logUniform(r, 0.7, 4))), Hint: ibmsim.Hint(r.IntN(4))},
	}
	if cfg.RefusalLatency = time.Duration(refusal[0]+r.IntN(refusal[1]-refusal[0]+1)) * ms; *sweepSlow {
		cfg.RefusalLatency = cfg.Latency
	}
	return sweepJob{Config: cfg, requests: int(50 * rate)}
}

func TestHeadlineFloods(t *testing.T) {
	for i, tc := range []struct {
		name      string
		limit     ibmsim.Limit
		requests  int
		overFloor float64
		refusals  int
	}{
		{"20 a second, burst 40", ibmsim.Limit{Rate: 20, Burst: 40}, 1000, 1.05, 30},
		{"the same without a hint", ibmsim.Limit{Rate: 20, Burst: 40, Hint: ibmsim.HintNone}, 1000, 1.05, 30},
		{"no limit, in under 5 s", ibmsim.Limit{}, 1000, 2, 0},
		{"a rival takes a third", ibmsim.Limit{Rate: 30, Burst: 60, Rival: 10}, 1000, 1.15, 40},
		{"a rival, and no hint", ibmsim.Limit{Rate: 30, Burst: 60, Rival: 10, Hint: ibmsim.HintNone}, 1000, 1.15, 60},
		{"five a minute", ibmsim.Limit{Rate: 5.0 / 60, Burst: 5}, 100, 1.1, 20},
		{"five a minute, and no hint", ibmsim.Limit{Rate: 5.0 / 60, Burst: 5, Hint: ibmsim.HintNone}, 100, 1.15, 30},
		{"100 in each minute", ibmsim.Limit{Rate: 100.0 / 60, Algorithm: ibmsim.FixedWindow, Window: time.Minute}, 1000, 1.3, 60},
	} {
		t.Run(tc.name, func(t *testing.T) {
			if i > 0 && !long.Enabled {
				t.Skip("it needs the tag long")
			}
			overFloor, refusals := flood(t, ibmsim.Config{Limit: tc.limit, Latency: 250 * ms}, tc.requests)
			t.Logf("%.3f × floor, %d refusals", overFloor, refusals)
			if overFloor >= tc.overFloor || refusals > tc.refusals {
				t.Errorf("want under %.2f × floor and at most %d refusals", tc.overFloor, tc.refusals)
			}
		})
	}
}
