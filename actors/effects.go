package actors

import (
	"log/slog"
	"time"

	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/internal/ledger"
	"github.com/sluice-actors/sluice/internal/metrics"
	"github.com/sluice-actors/sluice/messages"
)

// apply carries out what follows from a verb of the ledger. It recycles e.
func (b *batcher) apply(e *effects) { b.applyWith(e, b.noValues) }

// applyWith is apply for the end of a call, whose values the answers point into.
// Metrics come first, so that a caller that has its answer finds it counted.
func (b *batcher) applyWith(e *effects, values values) {
	if e == nil {
		return
	}
	for _, window := range e.Windows {
		b.metrics.Windows[window.Reason].Inc()
		b.metrics.WindowTime.Observe(window.OpenFor.Seconds())
	}
	for _, size := range e.Batches {
		b.metrics.Size.Observe(float64(size))
	}
	if e.Shared > 0 {
		b.metrics.Deduplicated.Add(float64(e.Shared))
	}
	for _, call := range e.Abandoned {
		call.Abandon()
	}
	if e.Spawn != nil {
		b.spawn(e.Spawn)
	}
	for _, wake := range e.Wakes {
		wake.Actor.Wake(wake.Job)
	}
	for _, orphan := range e.Orphans {
		b.orphaned(values.orphan(orphan.Request, orphan.Item), orphan.Caller.generation)
	}
	if len(e.Answers) > 0 {
		b.count(e.Answers)
		values.deliver(e.Answers)
	}
	for _, actor := range e.Stops { // last, as Close returns once the actors have stopped
		actor.Stop()
	}
	b.ledger.Recycle(e)
}

func (b *batcher) count(answers []ledger.Answer[caller]) {
	now, successes := time.Now(), 0
	b.metrics.Duration.ObserveEach(len(answers), func(i int) (time.Duration, bool) { return now.Sub(answers[i].Admitted), true })
	b.metrics.QueueWait.ObserveEach(len(answers), func(i int) (time.Duration, bool) { return answers[i].QueueWait() })
	for _, a := range answers {
		if a.Err == nil {
			successes++
			continue
		}
		b.metrics.Requests[metrics.EndingOf(a.Err)].Inc()
		if a.Err == ledger.ErrQueueFull { //nolint:errorlint // one that is wrapped is another batcher's
			b.metrics.Shed[a.Class.Priority].Inc()
		}
	}
	b.metrics.Requests[metrics.Success].Add(float64(successes))
}

// orphaned runs a call of OnOrphan, which is nil if the batcher has none.
func (b *batcher) orphaned(hook func(), generation int) {
	if hook == nil {
		return
	}
	b.ledger.Hold()
	b.hooks[generation].Add(1)
	b.system.hooks[generation].Add(1)
	go func() {
		defer b.ledger.Release()
		defer b.hooks[generation].Add(-1)
		defer b.system.hooks[generation].Add(-1)
		guard.Run(hook, func(crash *messages.PanicError) {
			b.log(slog.LevelError, "OnOrphan crashed", slog.Any("error", crash))
		})
	}()
}

func (b *batcher) log(level slog.Level, message string, attrs ...slog.Attr) {
	b.system.log(level, message, append([]slog.Attr{slog.String("batcher", b.name)}, attrs...)...)
}
