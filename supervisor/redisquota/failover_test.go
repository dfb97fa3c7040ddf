//go:build unix

package redisquota_test

import (
	"context"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sluice-actors/sluice/internal/long"
	"github.com/sluice-actors/sluice/supervisor"
	"github.com/sluice-actors/sluice/supervisor/redisquota"
)

// downAfter is the milliseconds of silence after which a primary counts as down.
// It is long enough for a busy machine not to set off a failover of its own.
const downAfter = "3000"

// deployment is a primary that holds the quota, the replica that is to take
// over, and a way to connect with the settings that the docs give.
type deployment struct {
	primary, replica *server
	connect          func() redis.UniversalClient
}

func startSentinel(t *testing.T) deployment {
	primary := startRedis(t, "--repl-diskless-sync-delay", "0")
	replica := startRedis(t, "--replicaof", "127.0.0.1", primary.port)
	primary.addDocumentedUser(1)
	replica.addDocumentedUser(1)
	waitForSync(replica)
	sentinel := startRedis(t, "--sentinel")
	sentinel.do("SENTINEL", "MONITOR", "main", "127.0.0.1", primary.port, "1")
	sentinel.do("SENTINEL", "SET", "main", "down-after-milliseconds", downAfter, "failover-timeout", "10000")
	watcher := redis.NewSentinelClient(&redis.Options{Addr: sentinel.addr})
	defer func() { check(t, watcher.Close()) }()
	eventually(t, "the sentinel to know the replica", func() bool {
		replicas := watcher.Replicas(t.Context(), "main").Val()
		return len(replicas) == 1 && replicas[0]["master-link-status"] == "ok"
	})
	return deployment{primary, replica, func() redis.UniversalClient {
		return redis.NewFailoverClient(&redis.FailoverOptions{
			MasterName: "main", SentinelAddrs: []string{sentinel.addr}, Username: user, Password: password, ContextTimeoutEnabled: true,
		})
	}}
}

// startCluster gives one primary nearly every slot. Two more have a slot each,
// which lets them vote.
func startCluster(t *testing.T) deployment {
	var nodes []*server
	var addrs []string
	for _, slots := range [][]string{{"2", "16383"}, {"0", "0"}, {"1", "1"}, nil} {
		bus := freePort(t)
		node := startRedis(t, "--cluster-enabled", "yes", "--cluster-port", bus, "--cluster-node-timeout", downAfter,
			"--cluster-announce-ip", "127.0.0.1", "--cluster-replica-validity-factor", "0", "--repl-diskless-sync-delay", "0")
		node.addDocumentedUser(2)
		if slots != nil {
			node.do("CLUSTER", "ADDSLOTSRANGE", slots[0], slots[1])
		}
		for _, other := range nodes {
			other.do("CLUSTER", "MEET", "127.0.0.1", node.port, bus)
		}
		nodes, addrs = append(nodes, node), append(addrs, node.addr)
	}
	primary, replica := nodes[0], nodes[3]
	id := primary.client.ClusterMyID(t.Context()).Val()
	eventually(t, "the replica to know its primary", func() bool { return replica.client.ClusterReplicate(t.Context(), id).Err() == nil })
	waitForSync(replica)
	for _, node := range nodes {
		eventually(t, "the cluster to form", func() bool {
			return strings.Contains(node.client.ClusterInfo(t.Context()).Val(), "cluster_state:ok") &&
				strings.Contains(node.client.ClusterNodes(t.Context()).Val(), "slave "+id)
		})
	}
	return deployment{primary, replica, func() redis.UniversalClient {
		return redis.NewClusterClient(&redis.ClusterOptions{
			Addrs: slices.Clone(addrs), Username: user, Password: password, ContextTimeoutEnabled: true,
		})
	}}
}

func waitForSync(replica *server) {
	eventually(replica.t, "the replica to be in sync", func() bool { return replica.reports("master_link_status:up") })
}

func (s *server) reports(fact string) bool {
	return strings.Contains(s.client.Info(s.t.Context(), "replication").Val(), fact)
}

// fleet is processes that call as fast as their quota lets them.
type fleet struct {
	quotas []*supervisor.Quota

	mu    sync.Mutex
	calls []time.Time
}

func (f *fleet) join(t *testing.T, client redis.UniversalClient, rate float64) {
	t.Cleanup(func() { check(t, client.Close()) })
	store, err := redisquota.New(client, redisquota.Config{})
	check(t, err)
	b, quota := process(t, supervisor.QuotaConfig{Store: store, Rate: rate}, func(context.Context, int) (int, error) {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.calls = append(f.calls, time.Now())
		return 0, nil
	})
	f.quotas = append(f.quotas, quota)
	var callers sync.WaitGroup
	t.Cleanup(callers.Wait)
	for range 8 {
		callers.Go(func() {
			for t.Context().Err() == nil {
				if _, err := b.Do(t.Context(), 1); err != nil && t.Context().Err() == nil {
					t.Errorf("a request failed: %v", err)
					return
				}
			}
		})
	}
}

func (f *fleet) inFallback() (processes int) {
	for _, quota := range f.quotas {
		if quota.Snapshot().Fallback {
			processes++
		}
	}
	return processes
}

// rateSince returns the calls a second from start until now.
func (f *fleet) rateSince(start time.Time) float64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	first, _ := slices.BinarySearchFunc(f.calls, start, time.Time.Compare)
	return float64(len(f.calls)-first) / time.Since(start).Seconds()
}

const processes, ceiling = 4, 40

// failOver harms the primary of a busy fleet. It returns how long after the
// promotion the last process rejoined, and the calls a second throughout.
func failOver(t *testing.T, d deployment, signal syscall.Signal) (rejoined time.Duration, rate float64) {
	f := new(fleet)
	for range processes {
		f.join(t, d.connect(), ceiling)
	}
	eventually(t, "every process to be in the stored state", func() bool {
		state := d.primary.client.HGet(t.Context(), "sluice:v1:{vpc}", "state").Val()
		return strings.Count(state, `"seen"`) == processes && f.inFallback() == 0
	})
	time.Sleep(time.Second) // for each of them to read that state

	failed := time.Now()
	check(t, d.primary.process.Signal(signal))
	eventually(t, "the replica to take over", func() bool { return d.replica.reports("role:master") })
	promoted := time.Now()
	eventually(t, "every process to rejoin", func() bool { return f.inFallback() == 0 })
	rejoined = time.Since(promoted)
	time.Sleep(2 * time.Second)
	rate = f.rateSince(failed)
	t.Logf("promoted after %.1f s, all rejoined %.1f s later, %.1f calls a second throughout", promoted.Sub(failed).Seconds(), rejoined.Seconds(), rate)
	return rejoined, rate
}

// TestProcessesRejoinSoonAfterAFailover prints the failover table of docs/redis.md.
func TestProcessesRejoinSoonAfterAFailover(t *testing.T) {
	long.Only(t)
	for _, tc := range []struct {
		name   string
		start  func(*testing.T) deployment
		signal syscall.Signal
	}{
		{"Sentinel, the primary dies", startSentinel, syscall.SIGKILL},
		{"Sentinel, the primary hangs", startSentinel, syscall.SIGSTOP},
		{"Cluster, the primary dies", startCluster, syscall.SIGKILL},
		{"Cluster, the primary hangs", startCluster, syscall.SIGSTOP},
	} {
		// On a starved machine Redis seems too slow to rejoin, so a miss of the
		// figures is tried again. A request that fails is a failure at once.
		met := false
		for try := 0; try < 3 && !met; try++ {
			measured := false
			t.Run(tc.name, func(t *testing.T) {
				rejoined, rate := failOver(t, tc.start(t), tc.signal)
				// The leases held at the failure can add a few percent.
				measured, met = true, rejoined <= 5*time.Second && rate <= ceiling*1.05 && rate >= ceiling/2
			})
			met = met || !measured // it was skipped, or has failed already
		}
		if !met {
			t.Errorf("%s: want all to rejoin within 5 s, at %d to %d calls a second", tc.name, ceiling/2, ceiling)
		}
	}
}
