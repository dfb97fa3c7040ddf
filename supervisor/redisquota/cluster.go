package redisquota

import (
	"context"
	"time"

	"github.com/redis/go-redis/v9"
)

// reloadTimeouts bound the attempts to reload a cluster's slots. Together they
// leave the call that follows time to finish before the quota gives up on it.
var reloadTimeouts = [...]time.Duration{100 * time.Millisecond, 200 * time.Millisecond}

// cluster is the part of [redis.ClusterClient] that finds the primaries.
type cluster interface {
	ForEachMaster(context.Context, func(context.Context, *redis.Client) error) error
	ReloadState(context.Context)
}

// reloadSlots has a cluster client find out who serves each slot now. go-redis
// does not do so after a timeout, and would call a primary that hangs for up to
// a minute after its replica has taken over.
//
// ReloadState is only the last resort: it may ask the node that hangs, and then
// waits out the client's whole ReadTimeout. ForEachMaster also reloads the slots,
// and gives up when its context ends.
func (s *Store) reloadSlots(ctx context.Context) {
	client, ok := s.client.(cluster)
	if !ok {
		return
	}
	for _, timeout := range reloadTimeouts {
		deadline := time.Now().Add(timeout)
		attempt, cancel := context.WithDeadline(ctx, deadline)
		err := client.ForEachMaster(attempt, func(context.Context, *redis.Client) error { return nil })
		cancel()
		if err == nil && time.Now().Before(deadline) { // a reload that timed out returns no error
			return
		}
	}
	client.ReloadState(ctx)
}
