package blame

import (
	"maps"
	"slices"
	"time"
)

const (
	// maxRefused is the most routes that may turn out to share a limit of their
	// own. If more are refused, the limit is on all.
	maxRefused = 8
	// recentCalls is how many calls show the mix of routes around a refusal.
	recentCalls = 16

	// Odds are those against refusals sparing the other routes by chance.
	// freeTrials is how many routes may be refused before trials need trialOdds:
	// under a limit on all routes, each trial costs a refusal.
	freeTrials = 2
	trialOdds  = 8
	// One more trial may be under way for each trialsPerStep that pass, times the
	// routes refused: each of those makes a limit on all routes more likely.
	trialsPerStep = 2
	// A verdict against one route needs singleOdds. One against several needs
	// groupOdds, as a limit on all routes offers many sets that chance could pick.
	singleOdds, groupOdds = 50, 1000

	// Trials settle the matter once surplusTrials were accepted, and all calls since
	// the last refusal come to surplusFactor times what the limit would let through.
	// Both leave room for a first estimate that is too low.
	surplusTrials = 20
	surplusFactor = 2
)

// Scope finds out whether the refusals that a limit hears of concern only some of
// the routes that pass it. It has two kinds of evidence. Refusals keep sparing the
// other routes; or trials, which are calls on those routes sent outside the
// limit's pace, get through. The zero value has heard of no refusal.
type Scope struct {
	refused  map[string]int // refusals by route
	shared   bool           // the limit is known to be on all routes
	odds     float64
	recent   [recentCalls]string
	sent     int
	last     time.Time // of the latest refusal
	accepted int       // calls begun since then
	trials   int       // accepted since refused last grew
}

// Sent notes a call.
func (s *Scope) Sent(route string) {
	s.recent[s.sent%recentCalls] = route
	s.sent++
}

// Accepted notes that the limit let through a call that began at that time.
func (s *Scope) Accepted(began time.Time, trial bool) {
	if !began.Before(s.last) {
		s.accepted++
	}
	if trial {
		s.trials++
	}
}

// Refused notes the refusal of a call that began at that time.
func (s *Scope) Refused(now, began time.Time, route string) {
	switch {
	case s.refused[route] > 0:
		s.refused[route]++
		if began.After(s.last) { // calls that were under way together are refused together
			s.odds /= s.shareOfRefused()
		}
	case len(s.refused) == maxRefused:
		s.shared = true
	default:
		if s.refused == nil {
			s.refused = map[string]int{}
		}
		s.refused[route], s.odds, s.trials = 1, 1, 0
	}
	s.last, s.accepted = now, 0
}

// shareOfRefused returns the chance that a refusal by a limit on all routes
// would fall on one that has been refused before.
func (s *Scope) shareOfRefused() float64 {
	recent, hits := s.recent[:min(s.sent, recentCalls)], 0
	for _, route := range recent {
		if s.refused[route] > 0 {
			hits++
		}
	}
	return float64(max(1, hits)) / float64(max(1, len(recent)))
}

// Reset drops the evidence.
func (s *Scope) Reset() { *s = Scope{recent: s.recent, sent: s.sent} }

// Share notes that the server has said that the limit is on all routes.
func (s *Scope) Share() { s.shared = true }

// Shared reports whether the limit is known to be on all routes.
func (s *Scope) Shared() bool { return s.shared }

// LastRefusal returns the time of the latest refusal, or zero.
func (s *Scope) LastRefusal() time.Time { return s.last }

// Refusals returns how many of the refusals fell on a route.
func (s *Scope) Refusals(route string) int { return s.refused[route] }

// Excuse takes back that many refusals of a route, which have turned out to have
// another cause. It reports whether they were the last.
func (s *Scope) Excuse(route string, refusals int) (none bool) {
	if refusals == 0 || s.refused[route] == 0 {
		return false
	}
	if s.refused[route] -= refusals; s.refused[route] <= 0 {
		delete(s.refused, route)
	}
	return len(s.refused) == 0 && !s.shared
}

// Trials returns how many trials may be under way, for one to go on this route.
// During a pause that is one, and none once two routes have been refused.
func (s *Scope) Trials(route string, paused bool) int {
	switch n := len(s.refused); {
	case n == 0 || s.shared || s.refused[route] > 0:
		return 0
	case paused && n == 1:
		return 1
	case paused || n > freeTrials && s.odds < trialOdds:
		return 0
	}
	return 1 + s.trials/(trialsPerStep*len(s.refused))
}

// Verdict returns the routes that the limit is on, sorted, if the evidence shows
// that it is not on the others. pace is the calls a second that it is believed to
// let through, or 0.
func (s *Scope) Verdict(now time.Time, pace float64) []string {
	if len(s.refused) == 0 || s.shared {
		return nil
	}
	needed := float64(groupOdds)
	if len(s.refused) == 1 {
		needed = singleOdds
	}
	surplus := s.trials >= surplusTrials && float64(s.accepted) >= max(surplusTrials, surplusFactor*pace*now.Sub(s.last).Seconds())
	if s.odds < needed && !surplus {
		return nil
	}
	return slices.Sorted(maps.Keys(s.refused))
}
