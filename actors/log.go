package actors

import (
	"context"
	"log/slog"
	"time"

	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/messages"
)

// logPatience is how long an actor or a call waits for the user's logger.
const logPatience = 100 * time.Millisecond

// log runs the logger on a goroutine of its own, so that no request is stranded if it
// blocks, panics or exits. While it is late with a line, further ones are dropped.
func (s *System) log(level slog.Level, message string, attrs ...slog.Attr) {
	if s.logger.Handler() == slog.DiscardHandler || s.stuckLogs.Load() > 0 {
		return
	}
	done, abandoned := make(chan struct{}), make(chan struct{})
	go func() {
		defer func() {
			select {
			case done <- struct{}{}:
			case <-abandoned:
				s.stuckLogs.Add(-1)
			}
		}()
		guard.Run(func() { s.logger.LogAttrs(context.Background(), level, message, attrs...) }, func(*messages.PanicError) {})
	}()
	select {
	case <-done:
	case <-time.After(logPatience):
		s.stuckLogs.Add(1)
		close(abandoned)
	}
}
