package actors

import (
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/sluice-actors/sluice/internal/metrics"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/supervisor"
)

// watchedQuota is a quota that some of a System's batchers use.
type watchedQuota struct {
	label string // its name, made unique in the System
	users int
	stop  func()
}

// watch starts to report on quota, until as many calls of unwatch.
func (s *System) watch(quota *supervisor.Quota) {
	s.mu.Lock()
	defer s.mu.Unlock()
	w := s.quotas[quota]
	if w == nil {
		w = &watchedQuota{label: s.freeQuotaLabel(quota.Snapshot().Name)}
		w.stop = quota.Gate().Watch(func(event permit.Event) { s.quotaChanged(quota, w.label, event) })
		s.quotas[quota] = w
	}
	w.users++
}

func (s *System) unwatch(quota *supervisor.Quota) {
	s.mu.Lock()
	w := s.quotas[quota]
	w.users--
	unused := w.users == 0
	if unused {
		delete(s.quotas, quota)
	}
	s.mu.Unlock()
	if unused {
		w.stop()
	}
}

func (s *System) freeQuotaLabel(name string) string {
	all := slices.Collect(maps.Values(s.quotas))
	name = strings.ToValidUTF8(name, "?") // as a metric label must be
	label := name
	for n := 2; slices.ContainsFunc(all, func(w *watchedQuota) bool { return w.label == label }); n++ {
		label = fmt.Sprintf("%s_%d", name, n)
	}
	return label
}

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
	case permit.PauseExtended:
	}
	if !event.Until.IsZero() {
		for _, b := range s.members() {
			b.dismissUnreachable(quota, event.Until)
		}
	}
}

func (s *System) quotaStates() []metrics.QuotaState {
	s.mu.Lock()
	defer s.mu.Unlock()
	states := make([]metrics.QuotaState, 0, len(s.quotas))
	for quota, w := range s.quotas {
		snap := quota.Snapshot()
		states = append(states, metrics.QuotaState{
			Name: w.label, Rate: snap.Rate, Paused: snap.TimePaused, Breaker: int(snap.Breaker), Fallback: snap.Fallback,
		})
	}
	return states
}
