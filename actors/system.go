package actors

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/prometheus/client_golang/prometheus"
	"go.opentelemetry.io/otel/trace"

	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/internal/metrics"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

// ErrNameTaken is matched by the error of [NewBatcher] when its System already
// has an open batcher of that name.
var ErrNameTaken = errors.New("the Name is already in use in this System")

// Config describes a [System]. The zero value works, and reports nothing.
type Config struct {
	// Registerer receives the metrics. They stay registered after Close, until
	// a new System with the same Namespace takes their place.
	Registerer prometheus.Registerer
	// Namespace starts every metric's name. The default is "sluice".
	Namespace string
	// Logger records changes of state, never single requests.
	Logger *slog.Logger
	// TracerProvider gets a span for each call, linked to its callers' spans.
	TracerProvider trace.TracerProvider
	// ActorSystem is the host's own, which Close leaves running. Nil makes one,
	// at about 3 MB.
	ActorSystem *actor.ActorSystem
}

// System is the home of a program's batchers. It is safe for concurrent use.
type System struct {
	runtime *actor.ActorSystem
	metrics *metrics.Set
	logger  *slog.Logger
	tracer  trace.Tracer // nil without a provider

	// mu is taken after a batcher's lock, never before.
	mu       sync.Mutex
	closed   bool
	onClose  []func()
	batchers map[string]member
	quotas   map[*supervisor.Quota]*watchedQuota
}

func init() {
	metrics.Of = func(system any) *metrics.Set { return system.(*System).metrics }
}

// member is a Batcher of any type, as its System sees it.
type member interface {
	drain()
	Close(context.Context) error
	state() metrics.BatcherState
	dismissUnreachable(quota *supervisor.Quota, until time.Time)
}

// NewSystem returns a System without batchers. It fails if the Namespace is
// not valid or the metrics clash with others in the Registerer.
func NewSystem(cfg Config) (*System, error) {
	silent := slog.New(slog.DiscardHandler)
	s := &System{
		runtime:  cfg.ActorSystem,
		logger:   cmp.Or(cfg.Logger, silent),
		batchers: map[string]member{},
		quotas:   map[*supervisor.Quota]*watchedQuota{},
	}
	var err error
	if s.metrics, err = metrics.New(cmp.Or(cfg.Namespace, "sluice"), s.state); err != nil {
		return nil, fmt.Errorf("actors: Config.Namespace: %w", err)
	}
	if cfg.Registerer != nil {
		if err := s.metrics.Register(cfg.Registerer); err != nil {
			return nil, fmt.Errorf("actors: Config.Registerer: %w", err)
		}
	}
	if cfg.TracerProvider != nil {
		s.tracer = cfg.TracerProvider.Tracer("github.com/sluice-actors/sluice")
	}
	if s.runtime == nil {
		s.runtime = actor.NewActorSystem(actor.WithLoggerFactory(func(*actor.ActorSystem) *slog.Logger { return silent }))
	}
	return s, nil
}

// Close closes every batcher as [Batcher.Close] does, and refuses new ones.
// It may be called more than once.
func (s *System) Close(ctx context.Context) error {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()

	batchers := s.members()
	errs := make([]error, len(batchers))
	var closing sync.WaitGroup
	for _, b := range batchers {
		b.drain()
	}
	for i, b := range batchers {
		closing.Go(func() { errs[i] = b.Close(ctx) })
	}
	closing.Wait()

	s.mu.Lock()
	hooks := s.onClose
	s.onClose = nil
	s.mu.Unlock()
	for _, hook := range hooks {
		hook()
	}
	s.metrics.Retire()
	return cmp.Or(errs...)
}

// OnClose has Close call fn once, after the batchers have stopped, to release
// what their handlers used. If s is already closed, it calls fn at once.
func (s *System) OnClose(fn func()) {
	s.mu.Lock()
	closed := s.closed
	if !closed {
		s.onClose = append(s.onClose, fn)
	}
	s.mu.Unlock()
	if closed {
		fn()
	}
}

// enrol adds a batcher. It calls start, with s locked, once that is certain.
func (s *System) enrol(name string, b member, start func()) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.closed:
		return messages.ErrClosed
	case s.batchers[name] != nil:
		return ErrNameTaken
	}
	start()
	s.batchers[name] = b
	return nil
}

func (s *System) forget(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.batchers, name)
}

func (s *System) members() []member {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Values(s.batchers))
}

func (s *System) state() metrics.State {
	state := metrics.State{Quotas: s.quotaStates()}
	for _, b := range s.members() {
		state.Batchers = append(state.Batchers, b.state())
	}
	return state
}

// log survives a handler that panics: a lost line must not lose a request.
func (s *System) log(level slog.Level, message string, attrs ...slog.Attr) {
	guard.Run(func() { s.logger.LogAttrs(context.Background(), level, message, attrs...) }, func(*messages.PanicError) {})
}
