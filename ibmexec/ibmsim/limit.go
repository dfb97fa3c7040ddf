package ibmsim

import (
	"cmp"
	"fmt"
	"net/http"
	"regexp"
	"time"
)

// Limit is a rate, a cap on concurrent calls, random refusals, or any mix of
// them. The zero value refuses nothing.
type Limit struct {
	// Rate is in calls a second. 0 means no limit on the rate.
	Rate      float64
	Algorithm Algorithm
	// Burst is the size of a TokenBucket. 0 means a second's worth.
	Burst int
	// Window is the length of a FixedWindow or SlidingWindow. 0 means a
	// second. It is stretched or shortened to hold a whole number of calls.
	Window time.Duration
	Hint   Hint
	// CountRefused makes a call that Rate refuses use up quota too. A token
	// bucket can then run into debt, by at most its size.
	CountRefused bool
	// Changes replace Rate as time passes, in order.
	Changes []Change
	// Rival is the number of calls a second, at random instants, by which
	// another client draws on Rate.
	Rival float64

	// Concurrent is how many calls may be in progress. 0 means no cap.
	Concurrent int
	// Noise is the fraction of calls, below 1, that are refused at random,
	// however slowly they come. They use up no quota.
	Noise float64
	// Status is that of a refusal; 0 means 429. A 5xx is a proxy's HTML page,
	// so 503 with HintNone is what nginx sends.
	Status int
	// Announce makes every response say how much of Rate is left.
	Announce Announcement
}

// RouteLimit is a limit that some operations share.
type RouteLimit struct {
	// Operations are named as in Stats.Served, such as "create_instance".
	Operations []string
	Limit      Limit
	// Name, if set, is sent with the limit's refusals and announcements, as
	// X-RateLimit-Resource or as the name of the policy.
	Name string
}

// Change sets a new rate, counting from the first call that the simulator sees.
type Change struct {
	After time.Duration
	Rate  float64
}

// Algorithm is the way a rate limit counts.
type Algorithm int

// The algorithms of a Limit.
const (
	TokenBucket Algorithm = iota
	FixedWindow
	SlidingWindow
)

// Hint is the way a refusal says when to come back.
type Hint int

// The hints of a Limit. All are rounded up to a whole second. A refusal for
// Concurrent or Noise has no true time to name, and names one second.
const (
	HintSeconds Hint = iota // Retry-After as seconds
	HintDate                // Retry-After as an HTTP date
	HintReset               // X-RateLimit-Limit, -Remaining and -Reset
	HintNone
)

// Announcement is the way a response spells a limit's size, the calls that
// remained once it was admitted, and the reset. As on real servers, the reset is
// when a FixedWindow ends, when the oldest call leaves a SlidingWindow, or when
// a TokenBucket is full again. It is counted from the call's arrival. Of several
// limits, the one that refused the call or has the fewest left is announced.
type Announcement int

// The announcements of a Limit. Resets are rounded up to a whole second, except
// by AnnounceFraction.
const (
	AnnounceNone     Announcement = iota
	AnnounceEpoch                 // X-RateLimit-Limit, -Remaining, and -Reset as Unix time
	AnnounceDelta                 // the same, with -Reset as seconds to go
	AnnounceFraction              // as AnnounceEpoch, to the millisecond, and with -Reset-After
	AnnounceIETF                  // RateLimit with r and t, and RateLimit-Policy with q and w
)

// RateAt returns the rate in force at the given time after the first call.
func (l Limit) RateAt(elapsed time.Duration) float64 {
	rate := l.Rate
	for _, change := range l.Changes {
		if elapsed >= change.After {
			rate = change.Rate
		}
	}
	return rate
}

func (l Limit) validate(name string) error {
	switch {
	case l.Algorithm < TokenBucket || l.Algorithm > SlidingWindow:
		return fmt.Errorf("ibmsim: %s.Algorithm %d does not exist", name, l.Algorithm)
	case l.Hint < HintSeconds || l.Hint > HintNone:
		return fmt.Errorf("ibmsim: %s.Hint %d does not exist", name, l.Hint)
	case l.Announce < AnnounceNone || l.Announce > AnnounceIETF:
		return fmt.Errorf("ibmsim: %s.Announce %d does not exist", name, l.Announce)
	case l.Announce != AnnounceNone && l.Rate == 0:
		return fmt.Errorf("ibmsim: %s.Announce needs a Rate to announce", name)
	case l.Status != 0 && (l.Status < http.StatusBadRequest || l.Status > 599):
		return fmt.Errorf("ibmsim: %s.Status is %d, want a 4xx or 5xx status", name, l.Status)
	case l.Noise >= 1:
		return fmt.Errorf("ibmsim: %s.Noise is %v, want a fraction below 1", name, l.Noise)
	}
	var last time.Duration
	for _, change := range l.Changes {
		if l.Rate == 0 || change.Rate == 0 || notNegative("", change.Rate) != nil || change.After < last {
			return fmt.Errorf("ibmsim: %s.Changes needs a Rate to start from, positive rates, and times in order", name)
		}
		last = change.After
	}
	return cmp.Or(
		notNegative(name+".Rate", l.Rate), notNegative(name+".Burst", l.Burst),
		notNegative(name+".Window", l.Window), notNegative(name+".Rival", l.Rival),
		notNegative(name+".Concurrent", l.Concurrent), notNegative(name+".Noise", l.Noise),
	)
}

// headerWord matches what a header can carry without quoting.
var headerWord = regexp.MustCompile(`^[\w.-]*$`)

func (r RouteLimit) validate(name string) error {
	switch {
	case len(r.Operations) == 0:
		return fmt.Errorf("ibmsim: %s.Operations is empty", name)
	case !headerWord.MatchString(r.Name):
		return fmt.Errorf("ibmsim: %s.Name is %q, want only letters, digits and _ . -", name, r.Name)
	}
	return r.Limit.validate(name + ".Limit")
}
