package actors

import (
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/internal/list"
	"github.com/sluice-actors/sluice/internal/metrics"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/supervisor"
)

// A quota from QuotaOf is idle while no bucket uses it. It stays in the metrics
// for idleQuotaLife, so that they have no gap at each quiet spell, but only
// mostIdleQuotas do, so that ever new quotas cannot pile up. One that has been
// idle for idleLabelLife gives up its label to a new quota of the same name, which
// is likely to be its successor.
const (
	mostIdleQuotas = 64
	idleQuotaLife  = time.Hour
	idleLabelLife  = time.Minute
)

// quotaRegistry has the quotas that a System watches and reports on.
type quotaRegistry struct {
	onEvent func(quota *supervisor.Quota, label string, event permit.Event)

	mu      sync.Mutex
	byQuota map[*supervisor.Quota]*watchedQuota
	byLabel map[string]*watchedQuota
	idle    list.List[*watchedQuota] // the one that has been idle longest first
	idlers  int
	// suffixes has the labels given out for each name, for as long as a quota with
	// that name is watched.
	suffixes map[string]suffixes
}

type watchedQuota struct {
	quota       *supervisor.Quota
	name, label string // the label is the name, made unique in the System
	users       int
	stop        func()
	inIdle      list.Node[*watchedQuota]
	idleSince   time.Time
}

// suffixes is the labels of the quotas that have one name.
type suffixes struct {
	quotas, last int
	free         []string
}

// use watches quota until as many calls of leave or drop.
func (r *quotaRegistry) use(quota *supervisor.Quota) {
	r.update(func() (unwatched []*watchedQuota) {
		w := r.byQuota[quota]
		if w == nil {
			w = &watchedQuota{quota: quota, name: strings.ToValidUTF8(quota.Snapshot().Name, "?")} // as a label must be
			if old := r.byLabel[w.name]; old != nil && old.users == 0 && time.Since(old.idleSince) >= idleLabelLife {
				unwatched = append(unwatched, r.remove(old))
			}
			r.add(w)
		} else if w.users == 0 {
			r.unlistIdle(w)
		}
		w.users++
		return unwatched
	})
}

// leave ends one use of a quota that may well be used again.
func (r *quotaRegistry) leave(quota *supervisor.Quota) {
	r.update(func() []*watchedQuota {
		r.release(r.byQuota[quota])
		return r.removeIdle(mostIdleQuotas)
	})
}

// drop ends one use of a quota, and stops watching it if that was the last.
func (r *quotaRegistry) drop(quota *supervisor.Quota) {
	r.update(func() []*watchedQuota {
		w := r.byQuota[quota]
		if r.release(w); w.users > 0 {
			return nil
		}
		return []*watchedQuota{r.remove(w)}
	})
}

func (r *quotaRegistry) dropIdle() { r.update(func() []*watchedQuota { return r.removeIdle(0) }) }

func (r *quotaRegistry) states() (states []metrics.QuotaState) {
	r.update(func() []*watchedQuota {
		unwatched := r.removeIdle(mostIdleQuotas)
		for quota, w := range r.byQuota {
			snap := quota.Snapshot()
			states = append(states, metrics.QuotaState{
				Name: w.label, Rate: snap.Rate, Paused: snap.TimePaused, Breaker: int(snap.Breaker), Fallback: snap.Fallback,
				LimitKind: snap.LimitKind.String(), LimitRate: snap.LimitRate, LimitBurst: snap.LimitBurst, LimitConcurrency: snap.LimitConcurrency,
			})
		}
		return unwatched
	})
	return states
}

// update runs change under the lock. It then stops watching the quotas that change
// returns, which may wait for a last exchange with a store.
func (r *quotaRegistry) update(change func() []*watchedQuota) {
	r.mu.Lock()
	unwatched := change()
	r.mu.Unlock()
	for _, w := range unwatched {
		w.stop()
	}
}

func (r *quotaRegistry) add(w *watchedQuota) {
	if r.byQuota == nil {
		r.byQuota, r.byLabel, r.suffixes = map[*supervisor.Quota]*watchedQuota{}, map[string]*watchedQuota{}, map[string]suffixes{}
	}
	given := r.suffixes[w.name]
	for w.label = w.name; r.byLabel[w.label] != nil; {
		if n := len(given.free); n > 0 {
			w.label, given.free = given.free[n-1], given.free[:n-1]
		} else {
			given.last = max(given.last, 1) + 1
			w.label = fmt.Sprintf("%s_%d", w.name, given.last)
		}
	}
	given.quotas++
	w.inIdle.Value = w
	w.stop = w.quota.Gate().Watch(func(event permit.Event) { r.onEvent(w.quota, w.label, event) })
	r.byQuota[w.quota], r.byLabel[w.label], r.suffixes[w.name] = w, w, given
}

func (r *quotaRegistry) release(w *watchedQuota) {
	if w.users--; w.users == 0 {
		w.idleSince = time.Now()
		r.idle.PushBack(&w.inIdle)
		r.idlers++
	}
}

func (r *quotaRegistry) unlistIdle(w *watchedQuota) {
	r.idle.Remove(&w.inIdle)
	r.idlers--
}

// removeIdle removes the idle quotas that have expired or are more than keep.
func (r *quotaRegistry) removeIdle(keep int) (removed []*watchedQuota) {
	for r.idlers > keep || r.idlers > 0 && time.Since(r.idle.Front().idleSince) >= idleQuotaLife {
		removed = append(removed, r.remove(r.idle.Front()))
	}
	return removed
}

// remove takes out an idle quota, and frees its label.
func (r *quotaRegistry) remove(w *watchedQuota) *watchedQuota {
	r.unlistIdle(w)
	delete(r.byQuota, w.quota)
	delete(r.byLabel, w.label)
	if given := r.suffixes[w.name]; given.quotas == 1 {
		delete(r.suffixes, w.name)
	} else {
		r.suffixes[w.name] = suffixes{given.quotas - 1, given.last, append(given.free, w.label)}
	}
	return w
}
