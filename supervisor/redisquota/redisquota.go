// Package redisquota lets several processes share a quota through Redis: its
// permits, its pause after a 429, its learned rate and its tenants' rates.
//
//	store, err := redisquota.New(redisClient, redisquota.Config{})
//	quota, err := supervisor.NewQuota(supervisor.QuotaConfig{Name: "vpc", Store: store})
//
// Quotas with the same Name and Prefix are one. No request waits long for Redis
// or fails because of it: without Redis, each process goes on at its share of
// the last known rate, and rejoins by itself.
//
// # Keys
//
// A quota is one hash, at
//
//	<Prefix>:v1:{<Name>}
//
// where v1 is the format's version and Name is URL-query-escaped. Its field
// "state" is JSON, "revision" changes with every write, and "writers" has the
// latest revision of each recent writer. It expires after TTL without a write.
//
// # Permissions and logs
//
// An ACL user needs the keys "<Prefix>:*" and the commands evalsha, eval, hmget,
// hset, pexpire and time. While Redis is down, go-redis logs to standard error;
// [redis.SetLogger] sends that elsewhere.
package redisquota

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"reflect"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sluice-actors/sluice/supervisor"
)

// Config describes a [Store]. The zero value works.
type Config struct {
	// Prefix starts every key. The default is "sluice". It must hold no braces,
	// which would put all quotas in one hash slot.
	Prefix string
	// TTL is how long an unused quota is remembered (default 24 hours).
	TTL time.Duration
}

// Store is a [supervisor.Store] on Redis. One serves any number of quotas.
type Store struct {
	client  redis.UniversalClient
	cfg     Config
	writers *writers
	failed  atomic.Bool // a call has failed since the slots were last reloaded
}

var _ supervisor.Store = (*Store)(nil)

// New returns a Store on client, which stays the caller's to close. It does not
// connect, so Redis may be down. Set ContextTimeoutEnabled on the client: without
// it, a call to a Redis that hangs lasts until the client's own timeouts.
func New(client redis.UniversalClient, cfg Config) (*Store, error) {
	cfg.Prefix, cfg.TTL = cmp.Or(cfg.Prefix, "sluice"), cmp.Or(cfg.TTL, 24*time.Hour)
	switch {
	case client == nil || reflect.ValueOf(client).Kind() == reflect.Pointer && reflect.ValueOf(client).IsNil():
		return nil, errors.New("redisquota: the client is nil")
	case strings.ContainsAny(cfg.Prefix, "{}"):
		return nil, fmt.Errorf("redisquota: the Prefix %q holds a brace", cfg.Prefix)
	case cfg.TTL < time.Second:
		return nil, fmt.Errorf("redisquota: the TTL is %v, but must be a second or more", cfg.TTL)
	}
	return &Store{client: client, cfg: cfg, writers: new(writers)}, nil
}

// Update implements [supervisor.Store] by compare-and-swap.
func (s *Store) Update(ctx context.Context, quota string, change func(state []byte, now time.Time) ([]byte, error)) error {
	if s.failed.Swap(false) {
		s.reloadSlots(ctx)
	}
	writer := s.writers.get()
	defer s.writers.put(writer)

	keys := []string{s.cfg.Prefix + ":v1:{" + url.QueryEscape(quota) + "}"}
	stored, err := swap.Run(ctx, s.client, keys).StringSlice()
	for err == nil && len(stored) > 0 {
		var state []byte
		if state, err = apply(stored, change); err != nil {
			return fmt.Errorf("redisquota: %w", err)
		}
		stored, err = swap.Run(ctx, s.client, keys, stored[0], newRevision(writer), state, s.cfg.TTL.Milliseconds()).StringSlice()
	}
	if err != nil {
		s.failed.Store(true)
		return fmt.Errorf("redisquota: %w", err)
	}
	return nil
}

// apply runs change on what swap returned.
func apply(stored []string, change func([]byte, time.Time) ([]byte, error)) ([]byte, error) {
	if len(stored) != 4 {
		return nil, errors.New("the script's answer has the wrong shape")
	}
	seconds, secondsErr := strconv.ParseInt(stored[2], 10, 64)
	micros, microsErr := strconv.ParseInt(stored[3], 10, 64)
	if err := errors.Join(secondsErr, microsErr); err != nil {
		return nil, fmt.Errorf("reading the time: %w", err)
	}
	var state []byte
	if stored[1] != "" {
		state = []byte(stored[1])
	}
	return change(state, time.Unix(seconds, micros*1000).UTC())
}
