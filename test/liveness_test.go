package test

import (
	"context"
	"errors"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/messages"
)

// The model's other checks would pass if Sluice refused every request. These say
// that a request fails only for a reason that the schedule gave it.

// noteTrouble records what a call that begins is going to do. It needs m.mu.
func (m *model) noteTrouble(does string, key int, in []int) {
	switch does {
	case "transient", "hang", "mixed":
		m.faults++
	case "panic", "Goexit":
		m.crashes++
	}
	m.noteFailure(does, key, in)
}

func (m *model) noteFailure(does string, key int, in []int) {
	if does == "succeed" {
		return
	}
	m.failedAt[key] = time.Now()
	for _, item := range in {
		m.subjects[item/10].metFailure = true
	}
	for _, s := range m.subjects {
		if m.Handler == "Share" && s.key == key && (s.answers == 0 || does == "hang") {
			s.metFailure = true
		}
	}
}

// explains reports whether the schedule accounts for the error of s.
func (m *model) explains(s *subject) bool {
	const faultsToOpen = 5
	switch err := s.result.Err; {
	case errors.Is(err, messages.ErrClosed):
		return m.CloseAfter < time.Hour
	case errors.Is(err, messages.ErrRestartLimit):
		return m.CrashEvery > 0 || m.crashes > m.MaxRestarts
	case errors.Is(err, messages.ErrCircuitOpen):
		return m.faults >= faultsToOpen
	case errors.Is(err, messages.ErrOverloaded) && !errors.Is(err, context.DeadlineExceeded):
		return m.pendingBeside(s) >= m.MaxPending
	case errors.Is(err, messages.ErrOverloaded):
		return !s.left.IsZero()
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		return s.metFailure || !s.left.IsZero() && !s.answered.Before(s.left)
	}
	return s.metFailure
}

// pendingBeside counts the other requests that may have been pending when s came.
func (m *model) pendingBeside(s *subject) (pending int) {
	for _, other := range m.subjects {
		if other != s && !other.submitted.After(s.submitted) && (!other.answered.Before(s.submitted) || !other.callEnded.Before(s.submitted)) {
			pending++
		}
	}
	return pending
}

// checkServesAgain wants every key to work once all trouble is long past.
func (m *model) checkServesAgain(b *actors.Batcher[int, int]) {
	if m.CrashEvery > 0 && m.MaxRestarts == 1 { // that trouble never ends
		return
	}
	m.mu.Lock()
	m.Behaviours = nil
	first := len(m.subjects)
	m.mu.Unlock()
	for key := range 3 {
		m.submit(b, event{Key: key})
	}
	pass(time.Hour)
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, s := range m.subjects[first:] {
		m.check(s.answers == 1 && s.result.Err == nil, 8, "key %d does not work again: %v", s.key, s.result.Err)
	}
}
