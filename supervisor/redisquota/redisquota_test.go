package redisquota_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"go.uber.org/goleak"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
	"github.com/sluice-actors/sluice/supervisor/redisquota"
)

func TestMain(m *testing.M) {
	logging.Disable()
	goleak.VerifyTestMain(m)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// server is a Redis on loopback: redis-server if there is one, or else miniredis.
type server struct {
	t      *testing.T
	addr   string
	client *redis.Client
	kill   func()
}

func newServer(t *testing.T) *server {
	t.Helper()
	free, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	check(t, free.Close())
	s := &server{t: t, addr: free.Addr().String()}
	s.client = redis.NewClient(&redis.Options{Addr: s.addr, ContextTimeoutEnabled: true, MaxRetries: -1, DialerRetries: 1})
	s.start()
	t.Cleanup(func() {
		check(t, s.client.Close())
		s.kill()
	})
	return s
}

// start starts it empty.
func (s *server) start() {
	s.t.Helper()
	binary, err := exec.LookPath("redis-server")
	switch {
	case err == nil:
		_, port, _ := net.SplitHostPort(s.addr)
		process := exec.Command(binary, "--bind", "127.0.0.1", "--port", port, "--save", "", "--dir", s.t.TempDir())
		check(s.t, process.Start())
		s.kill = func() { _, _ = process.Process.Kill(), process.Wait() }
	case os.Getenv("CI") != "":
		s.t.Fatal("CI must test against a real redis-server, and none is on the PATH")
	default:
		mini := miniredis.NewMiniRedis()
		check(s.t, mini.StartAddr(s.addr))
		s.kill = mini.Close
	}
	eventually(s.t, "Redis to answer", func() bool { return s.client.Ping(s.t.Context()).Err() == nil })
}

func (s *server) store(cfg redisquota.Config) *redisquota.Store {
	s.t.Helper()
	store, err := redisquota.New(s.client, cfg)
	check(s.t, err)
	return store
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// exchange stores a state, and returns the one before.
func exchange(t *testing.T, store *redisquota.Store, quota, state string) (old []byte) {
	t.Helper()
	check(t, store.Update(t.Context(), quota, func(stored []byte, _ time.Time) ([]byte, error) {
		old = stored
		return []byte(state), nil
	}))
	return old
}

func TestConcurrentUpdatesAreAtomic(t *testing.T) {
	store := newServer(t).store(redisquota.Config{})
	var writers sync.WaitGroup
	for range 8 {
		writers.Go(func() {
			for range 25 {
				if err := store.Update(t.Context(), "vpc", func(state []byte, _ time.Time) ([]byte, error) {
					n, _ := strconv.Atoi(string(state))
					return strconv.AppendInt(nil, int64(n+1), 10), nil
				}); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	if got := string(exchange(t, store, "vpc", "")); got != "200" {
		t.Errorf("200 increments came to %s", got)
	}
}

func TestUpdatesRunOnRedissClock(t *testing.T) {
	mini, then := miniredis.RunT(t), time.Date(2001, 2, 3, 4, 5, 6, 7000, time.UTC)
	mini.SetTime(then)
	client := redis.NewClient(&redis.Options{Addr: mini.Addr()})
	defer func() { check(t, client.Close()) }()
	store, err := redisquota.New(client, redisquota.Config{})
	check(t, err)

	errStop := errors.New("stop")
	var got time.Time
	err = store.Update(t.Context(), "vpc", func(_ []byte, now time.Time) ([]byte, error) {
		got = now
		return nil, errStop
	})
	if !got.Equal(then) || !errors.Is(err, errStop) || len(mini.Keys()) > 0 {
		t.Errorf("got the time %v, the error %v and the keys %v", got, err, mini.Keys())
	}
}

func TestAnyNameHasAKeyOfItsOwnThatExpires(t *testing.T) {
	s := newServer(t)
	store := s.store(redisquota.Config{Prefix: "prod", TTL: time.Hour})
	for name, key := range map[string]string{
		"vpc":        "prod:v1:{vpc}",
		"a}:{b":      "prod:v1:{a%7D%3A%7Bb}",
		"a%7D%3A%7B": "prod:v1:{a%257D%253A%257B}",
		"é\xff *\n":  "prod:v1:{%C3%A9%FF+%2A%0A}",
	} {
		if old := exchange(t, store, name, name); old != nil {
			t.Errorf("%q began with the state %q", name, old)
		}
		state, ttl := s.client.HGet(t.Context(), key, "state").Val(), s.client.TTL(t.Context(), key).Val()
		if state != name || ttl < 50*time.Minute || ttl > time.Hour {
			t.Errorf("%s holds %q for %v, want %q for an hour", key, state, ttl, name)
		}
	}
}

func TestAKeyOfFormatOneOpens(t *testing.T) {
	s := newServer(t)
	check(t, s.client.HSet(t.Context(), "sluice:v1:{vpc}", "revision", "47HZOAPLE63VUYRKPFU5QI5B5L", "state", "{}").Err())
	if got := string(exchange(t, s.store(redisquota.Config{}), "vpc", "")); got != "{}" {
		t.Errorf("got the state %q", got)
	}
}

func TestNonsenseConfigNamesItsField(t *testing.T) {
	client := newServer(t).client
	for cause, tc := range map[string]struct {
		client redis.UniversalClient
		cfg    redisquota.Config
	}{
		"client":     {nil, redisquota.Config{}},
		"the client": {(*redis.Client)(nil), redisquota.Config{}},
		"Prefix":     {client, redisquota.Config{Prefix: "{a}"}},
		"TTL":        {client, redisquota.Config{TTL: -1}},
	} {
		if _, err := redisquota.New(tc.client, tc.cfg); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want an error about %s", err, cause)
		}
	}
}

// process is one user of the quota "vpc".
func process(t *testing.T, store supervisor.Store, handler func(context.Context, int) (int, error)) (*actors.Batcher[int, int], *supervisor.Quota) {
	t.Helper()
	sys, err := actors.NewSystem(actors.Config{})
	check(t, err)
	t.Cleanup(func() {
		ctx, abandon := context.WithCancel(context.Background())
		abandon()
		_ = sys.Close(ctx)
	})
	quota, err := supervisor.NewQuota(supervisor.QuotaConfig{Name: "vpc", Store: store})
	check(t, err)
	b, err := actors.NewBatcher(sys, actors.Options[int, int, int]{Quota: quota, Eager: true, Each: handler})
	check(t, err)
	return b, quota
}

func echo(_ context.Context, in int) (int, error) { return in, nil }

func TestAPauseReachesAnotherProcess(t *testing.T) {
	s := newServer(t)
	store := s.store(redisquota.Config{})
	eventually(t, "a pause to be stored", func() bool { // on a slow machine, a process may fall back
		refused, _ := process(t, store, func(context.Context, int) (int, error) {
			return 0, messages.Throttled(errors.New("slow down"), time.Hour)
		})
		refused.Submit(t.Context(), 1)
		time.Sleep(200 * time.Millisecond)
		return strings.Contains(s.client.HGet(t.Context(), "sluice:v1:{vpc}", "state").Val(), "paused_until")
	})

	other, quota := process(t, store, echo)
	eventually(t, "the other process to pause", func() bool {
		other.Submit(t.Context(), 2)
		return time.Until(quota.Snapshot().PausedUntil) > 55*time.Minute
	})
}

func TestRequestsOutliveRedis(t *testing.T) {
	s := newServer(t)
	b, quota := process(t, s.store(redisquota.Config{}), echo)
	until := func(fallback bool) {
		t.Helper()
		eventually(t, fmt.Sprint("the fallback to be ", fallback), func() bool {
			_, err := b.Do(t.Context(), 1)
			check(t, err)
			return quota.Snapshot().Fallback == fallback && (fallback || s.client.Exists(t.Context(), "sluice:v1:{vpc}").Val() == 1)
		})
	}
	until(false)
	s.kill()
	until(true)
	s.start()
	until(false)
	check(t, s.client.FlushAll(t.Context()).Err())
	until(false)
}
