// Package storetest has a quota store for tests in virtual time.
package storetest

import (
	"context"
	"errors"
	"sync"
	"time"
)

// Store is a supervisor.Store in memory. Like the one on Redis it works by
// compare-and-swap, and each round trip takes time.
type Store struct {
	mu        sync.Mutex
	server    Server
	revisions map[string]int
}

// Server is the part of a Store that a test may look at and change.
type Server struct {
	States map[string][]byte // by quota
	Trips  int               // round trips so far
	Delay  time.Duration     // of one round trip
	Skew   time.Duration     // how far the store's clock is ahead
	Down   bool
}

// New returns a store that is 1 ms away, and whose clock is well apart from that
// of the processes.
func New() *Store {
	return &Store{
		server:    Server{States: map[string][]byte{}, Delay: time.Millisecond, Skew: -37 * time.Hour},
		revisions: map[string]int{},
	}
}

// With runs fn while no command does.
func (s *Store) With(fn func(*Server)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	fn(&s.server)
}

// Update implements supervisor.Store.
func (s *Store) Update(ctx context.Context, quota string, change func([]byte, time.Time) ([]byte, error)) error {
	var (
		state    []byte
		revision int
		now      time.Time
		swapped  bool
	)
	read := func() {
		state, revision, now = s.server.States[quota], s.revisions[quota], time.Now().Add(s.server.Skew).Round(0)
	}
	err := s.trip(ctx, read)
	for err == nil && !swapped {
		if state, err = change(state, now); err != nil {
			break
		}
		err = s.trip(ctx, func() {
			if swapped = revision == s.revisions[quota]; swapped {
				s.server.States[quota], s.revisions[quota] = state, revision+1
			} else {
				read()
			}
		})
	}
	return err
}

// trip runs command at the store, halfway through a round trip.
func (s *Store) trip(ctx context.Context, command func()) (err error) {
	var oneWay time.Duration
	s.With(func(server *Server) { oneWay = server.Delay / 2 })
	select {
	case <-time.After(oneWay):
	case <-ctx.Done():
		return ctx.Err()
	}
	s.With(func(server *Server) {
		if server.Trips++; server.Down {
			err = errors.New("the store is down")
		} else {
			command()
		}
	})
	time.Sleep(oneWay)
	return err
}
