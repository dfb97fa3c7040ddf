// Package upgrade runs processes of release 91309ed beside those of the present
// code. It builds only under TestRollingUpgrade, which supplies ./release.
package upgrade

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/internal/storetest"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
	"github.com/sluice-actors/sluice/supervisor/redisquota"
	oldactors "github.com/sluice-actors/sluice/supervisor/redisquota/testdata/upgrade/release/actors"
	oldmessages "github.com/sluice-actors/sluice/supervisor/redisquota/testdata/upgrade/release/messages"
	oldsupervisor "github.com/sluice-actors/sluice/supervisor/redisquota/testdata/upgrade/release/supervisor"
	oldredisquota "github.com/sluice-actors/sluice/supervisor/redisquota/testdata/upgrade/release/supervisor/redisquota"
)

var redisAddr = flag.String("redis", "", "the address of an empty Redis")

const latency = 100 * time.Millisecond

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// api makes one call, and reports whether it was refused and with what hint.
type api func(context.Context) (refused bool, hint time.Duration)

func callSim(sim *ibmsim.Sim) api {
	return func(ctx context.Context) (bool, time.Duration) {
		resp := must(sim.Transport().RoundTrip(must(http.NewRequestWithContext(ctx, http.MethodGet, "http://127.0.0.1:2/v1/instances", nil))))
		defer resp.Body.Close()
		hint, _ := strconv.Atoi(resp.Header.Get("Retry-After"))
		return resp.StatusCode == http.StatusTooManyRequests, time.Duration(hint) * time.Second
	}
}

// process is a System of either version, with a batcher on the quota "vpc".
type process struct {
	do          func(context.Context, int) (int, error)
	pausedUntil func() time.Time
	rate        func() float64
}

type version func(t *testing.T, store supervisor.Store, rate float64, call api) process

var errRefused = errors.New("slow down")

func closeAtEnd(t *testing.T, closeSystem func(context.Context) error) {
	t.Cleanup(func() { _ = closeSystem(t.Context()) }) // the context has ended, so queued work is dropped
}

func released(t *testing.T, store supervisor.Store, rate float64, call api) process {
	sys := must(oldactors.NewSystem(oldactors.Config{}))
	closeAtEnd(t, sys.Close)
	quota := must(oldsupervisor.NewQuota(oldsupervisor.QuotaConfig{Name: "vpc", Store: store, Rate: rate}))
	b := must(oldactors.NewBatcher(sys, oldactors.Options[int, int, int]{Quota: quota, Eager: true, Each: func(ctx context.Context, in int) (int, error) {
		if refused, hint := call(ctx); refused {
			return 0, oldmessages.Throttled(errRefused, hint)
		}
		return in, nil
	}}))
	return process{b.Do, func() time.Time { return quota.Snapshot().PausedUntil }, func() float64 { return quota.Snapshot().Rate }}
}

func present(t *testing.T, store supervisor.Store, rate float64, call api) process {
	sys := must(actors.NewSystem(actors.Config{}))
	closeAtEnd(t, sys.Close)
	quota := must(supervisor.NewQuota(supervisor.QuotaConfig{Name: "vpc", Store: store, Rate: rate}))
	b := must(actors.NewBatcher(sys, actors.Options[int, int, int]{Quota: quota, Eager: true, Each: func(ctx context.Context, in int) (int, error) {
		if refused, hint := call(ctx); refused {
			return 0, messages.Throttled(errRefused, hint)
		}
		return in, nil
	}}))
	return process{b.Do, func() time.Time { return quota.Snapshot().PausedUntil }, func() float64 { return quota.Snapshot().Rate }}
}

// flood has each process make n requests at once, and returns how long each took.
func flood(t *testing.T, n int, processes ...process) []time.Duration {
	start, took := time.Now(), make([]time.Duration, len(processes))
	var all sync.WaitGroup
	for i, p := range processes {
		all.Go(func() {
			var callers sync.WaitGroup
			for request := range n {
				callers.Go(func() {
					if _, err := p.do(t.Context(), request); err != nil {
						t.Errorf("a request failed: %v", err)
					}
				})
			}
			callers.Wait()
			took[i] = time.Since(start)
		})
	}
	all.Wait()
	return took
}

func TestBothVersionsShareAHiddenLimit(t *testing.T) {
	const each, floods = 500, 9
	// Four processes that do not share draw 26 refusals or more. One flood that
	// does can draw as many, by the order of its calls, so it takes the mean.
	allRefusals := 0
	defer func() {
		if allRefusals > 20*floods {
			t.Errorf("%d refusals in %d floods, want 20 each at most", allRefusals, floods)
		}
	}()
	for i := range floods {
		old := 1 + i%3
		t.Run(fmt.Sprintf("%d of 4 are old", old), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				limit, store := ibmsim.Limit{Rate: 50}, storetest.New()
				sim := must(ibmsim.New(ibmsim.Config{NoAuth: true, Limit: limit, Latency: latency}))
				var processes []process
				for _, start := range []version{released, released, released, present, present, present}[3-old:][:4] {
					processes = append(processes, start(t, store, 0, callSim(sim)))
				}
				took := flood(t, each, processes...)
				overFloor, refusals := slices.Max(took).Seconds()/limit.Floor(4*each, latency, 0).Seconds(), sim.Stats().Throttled
				t.Logf("%.2f × floor, %d refusals, finished after %v", overFloor, refusals, took)
				if allRefusals += refusals; overFloor > 1.1 || refusals > 4*each*3/100+10 {
					t.Error("want 1.10 × floor, and 3% + 10 refusals at most")
				}
				if slices.Min(took) < slices.Max(took)*3/4 {
					t.Error("one process got far more than its share")
				}
			})
		})
	}
}

func inBothOrders(t *testing.T, test func(t *testing.T, first, second version)) {
	t.Run("old, then new", func(t *testing.T) { synctest.Test(t, func(t *testing.T) { test(t, released, present) }) })
	t.Run("new, then old", func(t *testing.T) { synctest.Test(t, func(t *testing.T) { test(t, present, released) }) })
}

func TestEachVersionStartsAtTheRateThatTheOtherLearned(t *testing.T) {
	inBothOrders(t, func(t *testing.T, first, second version) {
		store := storetest.New()
		sim := must(ibmsim.New(ibmsim.Config{NoAuth: true, Limit: ibmsim.Limit{Rate: 200}, Latency: latency}))
		flood(t, 4000, first(t, store, 0, callSim(sim)))
		time.Sleep(10 * time.Second)

		before, p := sim.Stats().Throttled, second(t, store, 0, callSim(sim))
		if flood(t, 1, p); p.rate() < 180 || p.rate() > 260 { // it may be probing above the limit
			t.Errorf("after one call the rate is %v, under a limit of 200", p.rate())
		}
		took := flood(t, 200, p)[0]
		if refusals := sim.Stats().Throttled - before; took > 1400*time.Millisecond || refusals > 0 {
			t.Errorf("a second's worth of calls took %v and drew %d refusals", took, refusals)
		}
	})
}

func TestEachVersionWaitsOutTheOthersPause(t *testing.T) {
	inBothOrders(t, func(t *testing.T, first, second version) {
		store, start := storetest.New(), time.Now()
		var calls atomic.Int32
		call := func(context.Context) (bool, time.Duration) {
			n := calls.Add(1)
			if n > 1 && time.Since(start) < time.Minute {
				t.Errorf("a call went out %v into a pause of a minute", time.Since(start))
			}
			return n == 1, time.Minute
		}
		var refused sync.WaitGroup
		refused.Go(func() { flood(t, 1, first(t, store, 0, call)) })
		time.Sleep(time.Second)
		flood(t, 1, second(t, store, 0, call))
		refused.Wait()
	})
}

// On the real clock a busy machine can make a process fall back, so this test
// tries until the store has carried the pause, and times nothing.
func TestBothVersionsShareOneKeyOnRedis(t *testing.T) {
	client := redis.NewClient(&redis.Options{Addr: *redisAddr, ContextTimeoutEnabled: true})
	defer client.Close()
	oldOnRedis := func(prefix string, call api) process {
		return released(t, must(oldredisquota.New(client, oldredisquota.Config{Prefix: prefix})), 0, call)
	}
	newOnRedis := func(prefix string, call api) process {
		return present(t, must(redisquota.New(client, redisquota.Config{Prefix: prefix})), 0, call)
	}
	for prefix, start := range map[string][2]func(string, api) process{"upgrade": {oldOnRedis, newOnRedis}, "rollback": {newOnRedis, oldOnRedis}} {
		served := start[1](prefix, func(context.Context) (bool, time.Duration) { return false, 0 })
		for deadline := time.Now().Add(time.Minute); time.Until(served.pausedUntil()) < 55*time.Minute; {
			if time.Now().After(deadline) {
				t.Fatalf("%s: the pause never reached the other version", prefix)
			}
			for _, p := range []process{start[0](prefix, func(context.Context) (bool, time.Duration) { return true, time.Hour }), served} {
				go p.do(t.Context(), 1)
				time.Sleep(200 * time.Millisecond)
			}
		}
	}
	if keys := client.Keys(t.Context(), "*").Val(); len(keys) != 2 {
		t.Errorf("two quotas have the keys %q", keys)
	}
}
