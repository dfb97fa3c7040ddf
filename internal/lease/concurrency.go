package lease

import (
	"maps"
	"slices"
	"time"
)

// capTurn is how often the places that do not divide evenly move on by one
// process. A place lies idle for up to a Span while it changes hands.
const capTurn = time.Second

// partOfCap divides a cap on concurrent calls. It returns how many calls me may
// have in flight, and when to ask again.
//
// A process keeps its part between leases, so that it can start a call as soon as
// one ends. It gets more only once another has reported giving it up.
func (s *State) partOfCap(now time.Time, most int, id string, me Member) (part int, due time.Time) {
	free, demands := most, map[string]int{id: me.InFlight + me.Waiting}
	for other, m := range s.Members {
		if !m.active(now) {
			m.Cap, m.Waiting = 0, 0 // it has no permits left, but its calls may be slow
		}
		free -= max(m.Cap, m.InFlight)
		demands[other] = m.InFlight + m.Waiting
	}
	fair := fairParts(most, demands, int(now.UnixMilli()/capTurn.Milliseconds()))[id]
	part = max(0, min(fair, free))
	switch {
	case me.Waiting == 0:
		return part, now
	case part < fair:
		return part, now.Add(Span / 2)
	case part == 0:
		return part, now.Truncate(capTurn).Add(capTurn)
	}
	return part, now.Add(2 * Span)
}

// fairParts deals out places evenly, but to nobody more than it demands. turn
// picks who is first in line for the odd ones.
func fairParts(places int, demands map[string]int, turn int) map[string]int {
	parts := map[string]int{}
	wanting := slices.DeleteFunc(slices.Sorted(maps.Keys(demands)), func(id string) bool { return demands[id] <= 0 })
	if n := len(wanting); n > 0 {
		first := (turn%n + n) % n
		wanting = slices.Concat(wanting[first:], wanting[:first])
	}
	for places > 0 && len(wanting) > 0 {
		each := max(1, places/len(wanting))
		for _, id := range wanting {
			dealt := min(each, places, demands[id]-parts[id])
			parts[id] += dealt
			places -= dealt
		}
		wanting = slices.DeleteFunc(wanting, func(id string) bool { return parts[id] == demands[id] })
	}
	return parts
}
