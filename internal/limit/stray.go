package limit

import "time"

// strayed reports whether an episode was noise that named a wait. Such a refusal
// is acted on at once, but the calls that were already under way still tell: at a
// pace far above any rate that is believed, a limit would have refused them too.
// Calls that went without a permit show that a limit on some routes is suspected,
// which refuses as sparsely.
func (l *Learner) strayed(now time.Time, e episode) bool {
	const passedForEach = 4
	named := e.Hint > 0 && e.Calls > 0 && !e.Capped && !e.Mixed && l.Traits.Model.Unseen == l.Traits.Model.History.last().Unseen
	return named && e.Pace > mostDoubt*e.Was.Rate && l.passedSince(now, e) >= passedForEach*e.Refusals
}

// passedSince counts the calls that went unrefused between an episode's first
// refusal and its pause. It is 0 if their refusals may still be on the way.
func (l *Learner) passedSince(now time.Time, e episode) int64 {
	if now.Sub(l.Last.At).Seconds() < e.Lag+arrivalSkew {
		return 0
	}
	return l.Cut - e.First.Serial + 1 - e.Refusals - e.Unused
}

// searchOn goes back to the search after strays, and reports whether it did. It
// does not if they show a cap on concurrent calls, which lets later calls pass too.
func (l *Learner) searchOn(now time.Time, e episode) bool {
	t, paused := &l.Traits, l.PausedUntil
	suspicion := t.Concurrency
	if suspicion.suspect(now, e, false); suspicion.Cap > 0 {
		return false
	}
	l.forget()
	l.PausedUntil, t.Concurrency = paused, suspicion
	t.Noise.Strays += float64(e.Refusals)
	return true
}
