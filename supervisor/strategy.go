package supervisor

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/messages"
)

// Strategy decides what follows each failure of a bucket or its executor: to
// back off and resume with the unanswered items, to restart, or to give up. The
// zero value has the defaults.
type Strategy struct {
	// BaseDelay doubles with each failure of a batch up to MaxDelay, and is
	// then stretched by up to a quarter at random, within MaxDelay. They default
	// to 100 ms and 30 s. A delay that the server names is used instead, and
	// doubles from a request's third throttle on.
	BaseDelay, MaxDelay time.Duration
	// MaxAttempts is how many transient faults end a request (default 5).
	// Throttles and busy resources do not count.
	MaxAttempts int
	// BusyTimeout is how long a resource may stay locked without progress
	// (default 10 minutes).
	BusyTimeout time.Duration
	// MaxRestarts is how many crashes a bucket survives within RestartWindow.
	// They default to 10 and a minute. At the next, its callers get
	// messages.ErrRestartLimit, and other buckets carry on.
	MaxRestarts   int
	RestartWindow time.Duration
}

var _ actor.SupervisorStrategy = Strategy{}

// maxBusyDelay bounds how late the end of a lock is noticed.
const maxBusyDelay = 4 * time.Second

// Validate returns an error that names a field that makes no sense, or nil.
func (s Strategy) Validate() error {
	if s.MaxDelay > 0 && s.BaseDelay > s.MaxDelay {
		return fmt.Errorf("the Strategy.BaseDelay (%v) is above MaxDelay (%v)", s.BaseDelay, s.MaxDelay)
	}
	return cmp.Or(
		notNegative("Strategy.BaseDelay", s.BaseDelay), notNegative("Strategy.MaxDelay", s.MaxDelay),
		notNegative("Strategy.MaxAttempts", s.MaxAttempts), notNegative("Strategy.BusyTimeout", s.BusyTimeout),
		notNegative("Strategy.MaxRestarts", s.MaxRestarts), notNegative("Strategy.RestartWindow", s.RestartWindow),
	)
}

// HandleFailure implements actor.SupervisorStrategy for Sluice's own actors.
// Any other actor is simply restarted.
func (s Strategy) HandleFailure(_ *actor.ActorSystem, parent actor.Supervisor, child *actor.PID, _ *actor.RestartStatistics, reason, _ any) {
	incidents, ours := reason.(attempt.Incidents)
	restart, now := !ours, time.Now()
	for _, incident := range incidents {
		if incident.Crashes == nil {
			incident.Verdict = s.judge(incident, now, rand.Float64())
			continue
		}
		if !s.survives(incident.Crashes, now) {
			parent.StopChildren(child)
			return
		}
		restart = true
	}
	if restart {
		parent.RestartChildren(child)
	} else {
		// Only the failed batch sits out the delay: the executor has others.
		parent.ResumeChildren(child)
	}
}

// judge decides on one failure. luck is uniform in [0, 1).
func (s Strategy) judge(incident *attempt.Incident, now time.Time, luck float64) attempt.Verdict {
	retry := func(failures int, ceiling time.Duration) attempt.Verdict {
		return attempt.Verdict{Action: attempt.Retry, Delay: backoff(s.baseDelay(), failures, ceiling, luck)}
	}
	history, ceiling := incident.History, cmp.Or(s.MaxDelay, max(30*time.Second, s.BaseDelay))
	switch incident.Kind {
	case messages.KindThrottled:
		if incident.SpendRetry() {
			return attempt.Verdict{Action: attempt.Retry, Delay: s.afterThrottle(incident, ceiling, luck)}
		}
	case messages.KindTransient:
		if history.Faults < cmp.Or(s.MaxAttempts, 5) && incident.SpendRetry() {
			return retry(history.Faults, ceiling)
		}
	case messages.KindBusy:
		if now.Sub(incident.BusySince) < cmp.Or(s.BusyTimeout, 10*time.Minute) {
			return retry(history.Busy, min(ceiling, max(maxBusyDelay, s.BaseDelay)))
		}
	case messages.KindBadItem:
		return attempt.Verdict{Action: attempt.Split}
	case messages.KindPermanent:
	}
	return attempt.Verdict{Action: attempt.GiveUp}
}

// afterThrottle returns a throttled request's own delay. The quota holds it, with
// others, for any wait that the server named. One that is refused again and again
// stays away for longer than that, since each refusal holds up those others too.
func (s Strategy) afterThrottle(incident *attempt.Incident, ceiling time.Duration, luck float64) time.Duration {
	const byChance = 2 // throttles that any request may meet in a flood
	switch throttles := incident.History.Throttles; {
	case incident.After <= 0:
		return backoff(s.baseDelay(), throttles, ceiling, luck)
	case throttles > byChance:
		return backoff(2*min(incident.After, ceiling/2), throttles-byChance, ceiling, luck)
	}
	return 0
}

func (s Strategy) baseDelay() time.Duration { return cmp.Or(s.BaseDelay, 100*time.Millisecond) }

func backoff(base time.Duration, failures int, ceiling time.Duration, luck float64) time.Duration {
	const jitter = 0.25
	delay := float64(base)
	for range min(failures-1, 64) {
		delay *= 2
	}
	// Stop short of the ceiling, so that delays stay spread out there too.
	delay = min(delay, float64(ceiling)/(1+jitter))
	return time.Duration(delay * (1 + jitter*luck))
}

// survives records a crash, and reports whether it is within the limit.
func (s Strategy) survives(crashes *[]time.Time, now time.Time) bool {
	window := cmp.Or(s.RestartWindow, time.Minute)
	*crashes = append(slices.DeleteFunc(*crashes, func(at time.Time) bool { return now.Sub(at) >= window }), now)
	return len(*crashes) <= cmp.Or(s.MaxRestarts, 10)
}
