package instances

import (
	"hash/fnv"
	"slices"
	"time"

	"github.com/sluice-actors/sluice/ibmexec/internal/payload"
)

const (
	// firstListAt is the miss of a sweep that is worth one page, to learn how
	// many instances there are.
	firstListAt = 3
	// optimism is how many more gets a sweep is expected to bring for each that
	// it has brought, when the sweep before it is no guide. At 2, a sweep of 1,000
	// takes 14 calls, and so can the first one of 5 gets among 1,000 instances.
	optimism = 2
	// maxDoublings bounds the wariness that follows lists which did not pay.
	maxDoublings = 16
)

// sweep decides when gets that come in turn are cheaper from a list. Nobody says
// how many will come, so it goes by how many have, and by the sweep before. A
// sweep is the gets of one identity within the time that an answer stays fresh.
// That time starts again at the miss that is worth a page, so that a lone get from
// just before cannot end the sweep in the middle of its list.
type sweep struct {
	fleet    fleet
	began    time.Time
	ends     time.Time
	asked    idSet // in this sweep
	previous int   // how many the last sweep of any size asked for

	missed  idSet // since the last list ended
	listing listing
	lists   int // that have ended in this sweep
	unpaid  int // of those, how many in a row saved nothing
	cost    int // the pages of the last one
	saved   int // gets answered from memory since it began
}

// listing is a list under way.
type listing struct {
	next        string // the token of its next page
	pages, seen int
}

// get notes a get, which memory could answer or not.
func (s *sweep) get(id string, hit bool, now time.Time, life time.Duration) {
	if !now.Before(s.ends) {
		if s.asked.count >= firstListAt {
			s.previous = s.asked.count
		}
		*s = sweep{fleet: s.fleet, previous: s.previous, began: now, ends: now.Add(life)}
	}
	s.asked.add(id)
	if hit {
		s.saved++
	} else if s.missed.add(id) && s.missed.count == firstListAt && s.lists == 0 {
		s.ends = now.Add(life)
	}
}

// wantsPage reports whether a get that has missed should wait for the next page.
func (s *sweep) wantsPage() bool {
	misses, pages := s.missed.count, s.fleet.pagesAfter(s.listing.seen)
	switch {
	case s.lists > 0:
		// What misses now is absent from the list, or keeps being written to, or
		// the list is failing. Single gets must first have cost as much as a list.
		return misses >= max(firstListAt, s.fleet.pagesAfter(0))<<min(s.wariness(), maxDoublings)
	case misses < firstListAt:
		return false
	case s.asked.count <= s.previous:
		return pages <= s.previous-s.asked.count
	}
	return pages <= optimism*s.asked.count
}

// wariness counts the latest lists that have not paid for themselves.
func (s *sweep) wariness() int {
	switch {
	case s.listing.pages > 0:
		return s.unpaid // as it was when this list began
	case s.saved > s.cost:
		return 0
	}
	return s.unpaid + 1
}

// read notes the next page.
func (s *sweep) read(p payload.Page) {
	s.countPage()
	s.listing.next, s.listing.seen = p.Next, s.listing.seen+len(p.Instances)
	s.fleet.observe(p, s.listing.seen)
	// A list that outgrows the gets it could save is going round in a circle.
	if p.Next == "" || s.listing.pages > optimism*s.asked.count+s.previous {
		s.endList()
	}
}

// failed notes that the next page could not be read.
func (s *sweep) failed() {
	s.countPage()
	s.endList()
}

func (s *sweep) countPage() {
	if s.listing.pages == 0 {
		if s.lists > 0 {
			s.unpaid = s.wariness()
		}
		s.saved = 0
	}
	s.listing.pages++
}

func (s *sweep) endList() {
	s.lists, s.cost, s.listing, s.missed = s.lists+1, s.listing.pages, listing{}, idSet{}
}

// exactIDs covers the first gets of a sweep, where one more or less decides on a list.
const exactIDs = 16

// idSet counts distinct ids in constant space. Beyond exactIDs, it counts low as it
// fills up.
type idSet struct {
	first [exactIDs]uint64 // their hashes
	bits  [64]uint64
	count int
}

// add reports whether id counts as new.
func (s *idSet) add(id string) (isNew bool) {
	hasher := fnv.New64a()
	_, _ = hasher.Write([]byte(id)) // a hash takes every write
	hash := hasher.Sum64()
	at := hash % uint64(64*len(s.bits))
	word, bit := &s.bits[at/64], uint64(1)<<(at%64)
	if isNew = *word&bit == 0; s.count < exactIDs {
		isNew = !slices.Contains(s.first[:s.count], hash)
		s.first[s.count] = hash
	}
	if isNew {
		*word |= bit
		s.count++
	}
	return isNew
}
