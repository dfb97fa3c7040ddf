package actors

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/prometheus/client_golang/prometheus"
	"go.opentelemetry.io/otel/trace"

	"github.com/sluice-actors/sluice/internal/metrics"
	"github.com/sluice-actors/sluice/internal/permit"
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
	// Logger records changes of state, never single requests. If it takes over 100 ms
	// for a line, Sluice goes on, and drops further lines until it returns.
	Logger *slog.Logger
	// TracerProvider gets a span for each call, linked to its callers' spans.
	TracerProvider trace.TracerProvider
	// ActorSystem is the host's own, which Close leaves running. Nil makes one,
	// at about 3 MB.
	ActorSystem *actor.ActorSystem
}

// System is the home of a program's batchers. It is safe for concurrent use.
type System struct {
	runtime   *actor.ActorSystem
	metrics   *metrics.Set
	logger    *slog.Logger
	stuckLogs atomic.Int32 // lines that the logger is late with
	tracer    trace.Tracer // nil without a provider

	quotas quotaRegistry

	// These let Close tell the work that it drains from new work: see close.go.
	closing        atomic.Bool
	hooks          runningHooks
	lateAdmissions atomic.Int64

	mu       sync.Mutex
	closed   bool // its batchers have stopped
	onClose  []func()
	batchers map[string]*batcher
}

func init() {
	metrics.Of = func(system any) *metrics.Set { return system.(*System).metrics }
}

// NewSystem returns a System without batchers. It fails if the Namespace is
// not valid or the metrics clash with others in the Registerer.
func NewSystem(cfg Config) (*System, error) {
	silent := slog.New(slog.DiscardHandler)
	s := &System{
		runtime:  cfg.ActorSystem,
		logger:   cmp.Or(cfg.Logger, silent),
		batchers: map[string]*batcher{},
	}
	s.quotas.onEvent = s.quotaChanged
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

// add registers a batcher. It calls start, with s locked, once that is certain.
func (s *System) add(name string, b *batcher, start func()) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.closing.Load():
		return messages.ErrClosed
	case s.batchers[name] != nil:
		return ErrNameTaken
	}
	start()
	s.batchers[name] = b
	return nil
}

func (s *System) remove(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.batchers, name)
}

func (s *System) allBatchers() []*batcher {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Values(s.batchers))
}

func (s *System) state() metrics.State {
	state := metrics.State{Quotas: s.quotas.states()}
	for _, b := range s.allBatchers() {
		state.Batchers = append(state.Batchers, b.state())
	}
	return state
}

// quotaChanged logs an event, and has the batchers look at the deadlines that a
// pause puts at risk.
func (s *System) quotaChanged(quota *supervisor.Quota, label string, event permit.Event) {
	name := slog.String("quota", label)
	switch event.Kind {
	case permit.Paused:
		s.log(slog.LevelInfo, "throttled", name,
			slog.Duration("pause", max(0, time.Until(event.Until))), slog.Float64("rate", quota.Snapshot().Rate))
	case permit.BreakerOpened:
		s.log(slog.LevelWarn, "breaker opened", name, slog.Any("error", event.Err))
	case permit.BreakerClosed:
		s.log(slog.LevelInfo, "breaker closed", name)
	case permit.StoreLost:
		s.log(slog.LevelWarn, "quota store lost, falling back to this process's share", name, slog.Any("error", event.Err))
	case permit.StoreRejoined:
		s.log(slog.LevelInfo, "quota store rejoined", name)
	default:
	}
	if !event.Until.IsZero() {
		for _, b := range s.allBatchers() {
			b.paused(quota, event.Until)
		}
	}
}
