package redisquota_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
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

func TestAChangeWhoseReplyIsLostIsAppliedOnce(t *testing.T) {
	const key = "sluice:v1:{vpc}"
	appending := func(text string) func([]byte, time.Time) ([]byte, error) {
		return func(state []byte, _ time.Time) ([]byte, error) { return append(state, text...), nil }
	}
	for name, tc := range map[string]struct {
		between func(t *testing.T, s *server, same *redisquota.Store)
		want    string
	}{
		"with no write between": {func(*testing.T, *server, *redisquota.Store) {}, "a"},
		"with another process between": {func(t *testing.T, s *server, _ *redisquota.Store) {
			check(t, s.store(redisquota.Config{}).Update(t.Context(), "vpc", appending("b")))
		}, "ab"},
		"with 600 writes of the same Store between": {func(t *testing.T, _ *server, same *redisquota.Store) {
			for range 600 {
				check(t, same.Update(t.Context(), "vpc", appending("")))
			}
		}, "a"},
		"with a writer that knows only the revision between": {func(t *testing.T, s *server, _ *redisquota.Store) {
			check(t, s.client.HSet(t.Context(), key, "revision", "47HZOAPLE63VUYRKPFU5QI5B5L", "state", "ab").Err())
		}, "ab"},
	} {
		t.Run(name, func(t *testing.T) {
			s, network := newServer(t), new(lossyNetwork)
			client := redis.NewClient(&redis.Options{Addr: s.addr, Dialer: network.dial})
			defer func() { check(t, client.Close()) }()
			store, err := redisquota.New(client, redisquota.Config{})
			check(t, err)

			lost := false
			check(t, store.Update(t.Context(), "vpc", func(state []byte, now time.Time) ([]byte, error) {
				if !lost {
					network.loseNextReply = func() { lost = true; tc.between(t, s, store) }
				}
				return appending("a")(state, now)
			}))
			if got := s.client.HGet(t.Context(), key, "state").Val(); got != tc.want || !lost {
				t.Errorf("got the state %q, want %q; a reply was lost: %v", got, tc.want, lost)
			}
		})
	}
}

// lossyNetwork dials connections that can break after Redis has run a command.
// It is for use by one goroutine.
type lossyNetwork struct {
	loseNextReply func() // runs before the client learns of the loss
}

type lossyConn struct {
	net.Conn
	network *lossyNetwork
	broken  bool
}

func (n *lossyNetwork) dial(ctx context.Context, network, addr string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, addr)
	return &lossyConn{Conn: conn, network: n}, err
}

func (c *lossyConn) Read(p []byte) (int, error) {
	if c.broken {
		return 0, io.EOF
	}
	n, err := c.Conn.Read(p)
	if meanwhile := c.network.loseNextReply; meanwhile != nil && n > 0 {
		c.network.loseNextReply, c.broken = nil, true
		meanwhile()
		return 0, io.EOF
	}
	return n, err
}

func TestProcessesThatComeAndGoDoNotGrowAKey(t *testing.T) {
	s := newServer(t)
	sizeAfter := func(processes int) int {
		for range processes {
			exchange(t, s.store(redisquota.Config{}), "vpc", "{}")
		}
		return len(s.client.HGet(t.Context(), "sluice:v1:{vpc}", "writers").Val())
	}
	if first, second := sizeAfter(520), sizeAfter(10); first == 0 || second != first {
		t.Errorf("the list of writers went from %d to %d bytes", first, second)
	}
}

func TestTheDocumentedACLIsEnough(t *testing.T) {
	s := startRedis(t)
	s.addDocumentedUser(1)
	client := redis.NewClient(&redis.Options{Addr: s.addr, Username: user, Password: password})
	defer func() { check(t, client.Close()) }()
	store, err := redisquota.New(client, redisquota.Config{})
	check(t, err)
	exchange(t, store, "vpc", "first")
	if got := string(exchange(t, store, "vpc", "second")); got != "first" {
		t.Errorf("got the state %q", got)
	}
	if err := client.FlushAll(t.Context()).Err(); !redis.HasErrorPrefix(err, "NOPERM") {
		t.Errorf("the user may do more than it needs: FLUSHALL gave %v", err)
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
func process(t *testing.T, cfg supervisor.QuotaConfig, handler func(context.Context, int) (int, error)) (*actors.Batcher[int, int], *supervisor.Quota) {
	t.Helper()
	sys, err := actors.NewSystem(actors.Config{})
	check(t, err)
	t.Cleanup(func() {
		ctx, abandon := context.WithCancel(context.Background())
		abandon()
		_ = sys.Close(ctx)
	})
	cfg.Name = "vpc"
	quota, err := supervisor.NewQuota(cfg)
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
		refused, _ := process(t, supervisor.QuotaConfig{Store: store}, func(context.Context, int) (int, error) {
			return 0, messages.Throttled(errors.New("slow down"), time.Hour)
		})
		refused.Submit(t.Context(), 1)
		time.Sleep(200 * time.Millisecond)
		return strings.Contains(s.client.HGet(t.Context(), "sluice:v1:{vpc}", "state").Val(), "paused_until")
	})

	other, quota := process(t, supervisor.QuotaConfig{Store: store}, echo)
	eventually(t, "the other process to pause", func() bool {
		other.Submit(t.Context(), 2)
		return time.Until(quota.Snapshot().PausedUntil) > 55*time.Minute
	})
}

func TestRequestsOutliveRedis(t *testing.T) {
	s := newServer(t)
	b, quota := process(t, supervisor.QuotaConfig{Store: s.store(redisquota.Config{})}, echo)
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
