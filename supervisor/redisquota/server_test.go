package redisquota_test

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/sluice-actors/sluice/supervisor/redisquota"
)

// server is a Redis on loopback that ends with its test.
type server struct {
	t          *testing.T
	addr, port string
	client     *redis.Client
	args       []string    // of redis-server
	process    *os.Process // nil for miniredis
	kill       func()
}

// newServer starts redis-server if there is one, or else miniredis.
func newServer(t *testing.T) *server {
	t.Helper()
	if haveRedis(t) {
		return startRedis(t)
	}
	t.Log("redis-server is not on the PATH, so this test runs against miniredis")
	return launch(t, nil)
}

// startRedis starts redis-server with these arguments, or skips the test.
func startRedis(t *testing.T, args ...string) *server {
	t.Helper()
	if !haveRedis(t) {
		t.Skip("redis-server is not on the PATH")
	}
	dir := t.TempDir()
	config := filepath.Join(dir, "redis.conf") // a sentinel needs one that it can write
	check(t, os.WriteFile(config, nil, 0o600))
	return launch(t, slices.Concat([]string{config, "--bind", "127.0.0.1", "--dir", dir}, args))
}

func haveRedis(t *testing.T) bool {
	t.Helper()
	_, err := exec.LookPath("redis-server")
	if err != nil && os.Getenv("CI") != "" {
		t.Fatal("CI must test against a real redis-server, and none is on the PATH")
	}
	return err == nil
}

func launch(t *testing.T, args []string) *server {
	t.Helper()
	s := &server{t: t, port: freePort(t), args: args, kill: func() {}}
	s.addr = net.JoinHostPort("127.0.0.1", s.port)
	s.client = redis.NewClient(&redis.Options{Addr: s.addr, ContextTimeoutEnabled: true, MaxRetries: -1, DialerRetries: 1})
	t.Cleanup(func() {
		s.kill()
		check(t, s.client.Close())
	})
	s.start()
	return s
}

// The servers' ports lie below those that the kernel hands out, so that no other
// test's connection can take one before its server starts or restarts.
const firstPort, ports = 12000, 16000

var portsTried = os.Getpid() * 100 // test binaries that run at once start apart

func freePort(t *testing.T) string {
	t.Helper()
	for range ports {
		portsTried++
		port := strconv.Itoa(firstPort + portsTried%ports)
		if free, err := net.Listen("tcp", net.JoinHostPort("127.0.0.1", port)); err == nil {
			check(t, free.Close())
			return port
		}
	}
	t.Fatal("no port is free")
	return ""
}

// start starts the server empty.
func (s *server) start() {
	s.t.Helper()
	if s.args == nil {
		mini := miniredis.NewMiniRedis()
		check(s.t, mini.StartAddr(s.addr))
		s.kill = mini.Close
		return
	}
	var log strings.Builder
	cmd := exec.Command("redis-server", slices.Concat(s.args, []string{"--port", s.port, "--save", ""})...)
	cmd.Stdout, cmd.Stderr = &log, &log
	endWithTests(cmd)
	check(s.t, cmd.Start())
	s.process, s.kill = cmd.Process, func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
	defer func() {
		if s.t.Failed() {
			s.kill()
			s.t.Log(log.String())
		}
	}()
	eventually(s.t, "Redis to listen", func() bool {
		conn, err := net.Dial("tcp", s.addr)
		return err == nil && conn.Close() == nil
	})
}

// do runs a command that must succeed.
func (s *server) do(command ...string) {
	s.t.Helper()
	args := make([]any, len(command))
	for i, word := range command {
		args[i] = word
	}
	check(s.t, s.client.Do(s.t.Context(), args...).Err())
}

const user, password = "sluice", "PASSWORD"

// addDocumentedUser runs the first n of the ACL rules in docs/redis.md.
func (s *server) addDocumentedUser(n int) {
	s.t.Helper()
	docs, err := os.ReadFile("../../docs/redis.md")
	check(s.t, err)
	for _, rule := range regexp.MustCompile(`(?m)^ACL SETUSER .*`).FindAllString(string(docs), n) {
		s.do(strings.Fields(rule)...)
	}
}

func (s *server) store(cfg redisquota.Config) *redisquota.Store {
	s.t.Helper()
	store, err := redisquota.New(s.client, cfg)
	check(s.t, err)
	return store
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}
