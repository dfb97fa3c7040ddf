package ibmexec

import (
	"maps"
	"net/http"
	"sync"
	"time"
)

// sighting is an instance found under the name of a create in doubt.
type sighting struct {
	prototype
	ID        string `json:"id"`
	CreatedAt string `json:"created_at"`
}

// origin says whose create made a sighting.
type origin int

const (
	originOurs      origin = iota
	originOther            // it was there before, or is another call's
	originUnclear          // and will stay so
	originContested        // another POST for the name is under way
)

// originOf judges found, which the look-up r returned, and claims it if it is
// the work of cr.
func (c *Client) originOf(found sighting, cr *creation, r *reply) origin {
	if !cr.prototype.couldBecome(found.prototype) {
		return originOther
	}
	return c.names.claim(cr.name(), found.ID, originByAge(found, cr.firstSent, r))
}

// originByAge compares when found was created with when the POST was sent. The
// first is on the server's clock, which the Date of r ties to ours within a
// second or so.
func originByAge(found sighting, posted time.Time, r *reply) origin {
	created, err := time.Parse(time.RFC3339, found.CreatedAt)
	if err != nil || found.ID == "" {
		return originUnclear
	}
	if created.Nanosecond() == 0 { // it may be anywhere in that second
		created = created.Add(time.Second - 1)
	} else {
		created = created.Add(time.Millisecond)
	}

	likely, earliest := posted, posted.Add(-5*time.Second)
	if served, err := http.ParseTime(r.head.Header.Get("Date")); err == nil {
		earliest = served.Add(-r.received.Sub(posted))
		if clocksAgree := !served.After(r.received) && served.Add(time.Second).After(r.sent); !clocksAgree {
			likely = earliest
		}
	}
	switch {
	case !created.Before(likely):
		return originOurs
	case created.Before(earliest):
		return originOther
	}
	return originUnclear
}

const (
	// claimLife outlasts the time within which created_at cannot order two POSTs.
	claimLife = 15 * time.Second
	// doubtLife outlasts the look-ups of a create in doubt.
	doubtLife = 10 * time.Minute
)

type instanceName struct{ host, name string }

// nameClaims remembers which instances the Client's creates have been given, so
// that two creates with one name cannot both be told that they made it.
type nameClaims struct {
	mu      sync.Mutex
	claims  map[instanceName]nameClaim
	sweepAt time.Time
}

type nameClaim struct {
	posting   int // POSTs under way
	id        string
	keepUntil time.Time
}

func (n *nameClaims) begin(name instanceName) {
	n.update(name, func(claim *nameClaim) { claim.posting++ })
}

// end follows begin, with the id of the instance that was created, or "".
func (n *nameClaims) end(name instanceName, id string, inDoubt bool) {
	n.update(name, func(claim *nameClaim) {
		claim.posting--
		if id != "" {
			claim.id = id
		} else if inDoubt {
			claim.keepUntil = time.Now().Add(doubtLife)
		}
	})
}

// claim overrules byAge with what is known of other creates.
func (n *nameClaims) claim(name instanceName, id string, byAge origin) origin {
	n.update(name, func(claim *nameClaim) {
		switch {
		case id != "" && claim.id == id:
			byAge = originOther
		case byAge != originOurs:
		case claim.posting > 0:
			byAge = originContested
		default:
			claim.id = id
		}
	})
	return byAge
}

func (n *nameClaims) update(name instanceName, change func(*nameClaim)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	now := time.Now()
	if n.claims == nil {
		n.claims = map[instanceName]nameClaim{}
	}
	if now.After(n.sweepAt) {
		maps.DeleteFunc(n.claims, func(_ instanceName, c nameClaim) bool { return c.posting == 0 && now.After(c.keepUntil) })
		n.sweepAt = now.Add(claimLife)
	}
	claim := n.claims[name]
	change(&claim)
	if claim.keepUntil.Sub(now) < claimLife {
		claim.keepUntil = now.Add(claimLife)
	}
	n.claims[name] = claim
}
