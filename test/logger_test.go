package test

import (
	"context"
	"log/slog"
	"runtime"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/messages"
)

// writerFunc is a log's destination.
type writerFunc func()

func (f writerFunc) Write(line []byte) (int, error) {
	f()
	return len(line), nil
}

func TestALoggerThatNeverReturnsStrandsNoRequest(t *testing.T) {
	for name, misbehave := range map[string]func(release chan struct{}){
		"it blocks": func(release chan struct{}) { <-release },
		"it exits":  func(chan struct{}) { runtime.Goexit() },
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				release := make(chan struct{})
				defer close(release)
				sys := must(actors.NewSystem(actors.Config{Logger: slog.New(slog.NewTextHandler(writerFunc(func() { misbehave(release) }), nil))}))
				defer func() { want(w, "Close", sys.Close(w.timeout(time.Minute)), nil) }()
				b := must(actors.NewBatcher(sys, options{Batch: func(_ context.Context, _ int, in []int) ([]messages.Result[int], error) {
					if len(in) > 1 {
						return nil, messages.BadItem(errAPI) // splitting is logged
					}
					return doubled(in), nil
				}}))
				w.wantDoubled(upTo(2), b.DoAll(w.timeout(time.Second), upTo(2)))
			})
		})
	}
}
