package creates

import (
	"maps"
	"sync"
	"time"
)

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
