package limit

import (
	"time"

	"github.com/sluice-actors/sluice/internal/permit"
)

// The figures that tell noise from a limit. A limit that is exceeded refuses
// one call after another, while noise refuses one here and there.
const (
	// Each refusal adds 1 to a score, and each accepted call takes off leastDrain.
	// So refusals of under a tenth of the calls never add up.
	leastDrain = 0.1
	// Where a larger share is known to be noise, the drain is noiseMargin times
	// that share. mostDrain lets a server that refuses all be heeded still.
	noiseMargin = 4
	mostDrain   = 4.0
	// No more than mostShare of all calls is put down to noise.
	mostShare = 0.5

	// A score of quietScore, three refusals in close succession, shows a limit.
	// Noise of 2% does that once in 10,000 calls, so where there is noise it takes
	// noisyScore, which that reaches less than once in a million.
	quietScore = 2.5
	noisyScore = 4.5

	// noiseMemory is about how many calls a stray refusal is remembered for.
	noiseMemory = 500
	// A refusal that names a wait is a stray if it is the only one in pauseMemory.
	pauseMemory = 30 * time.Second
)

// noise sorts refusals into strays, and those that show a limit.
type noise struct {
	// Suspects counts the refusals that Score has added up. First is the
	// earliest of them, and Latest the highest serial.
	Score    float64      `json:"score,omitempty"`
	Suspects int64        `json:"suspects,omitempty"`
	First    permit.Stamp `json:"first,omitzero"`
	Latest   int64        `json:"latest,omitempty"`
	// Beside is the fewest calls that were in flight beside a suspect.
	Beside int `json:"beside,omitempty"`

	// Held is until when the search waits for the calls that were behind a suspect.
	Held time.Time `json:"held,omitzero"`
	// Paused is when a suspect last named a wait.
	Paused time.Time `json:"paused,omitzero"`

	// Doubted is set if the search was ended by refusals so sparse that noise may
	// have bunched up. A limit then has to show once more.
	Doubted bool `json:"doubted,omitempty"`

	// Strays is a fading count of the suspects that came to nothing.
	Strays float64 `json:"strays,omitempty"`
	// Share is the part of all calls that slowing down has failed to get through.
	Share float64 `json:"share,omitempty"`
}

// passed takes in a call that was accepted.
func (n *noise) passed() {
	const fade = 1 - 1.0/noiseMemory
	if n.Strays *= fade; n.Strays < 0.1 {
		n.Strays, n.Share = 0, 0
	}
}

// present reports whether strays are frequent enough to be expected.
func (n *noise) present() bool { return n.Strays > 1 }

// seen reports whether there has been a stray of late.
func (n *noise) seen() bool { return n.Strays >= 0.5 }

// refused takes in a refusal, and reports whether the suspects now show a limit.
// Earlier suspects count as strays only if the pace has gone on rising, since a
// limit that is just reached refuses here and there too.
func (n *noise) refused(stamp permit.Stamp, rising bool) bool {
	drain := min(max(leastDrain, noiseMargin*n.Share), mostDrain)
	if n.Score -= drain * float64(max(0, stamp.Serial-n.Latest-1)); n.Score <= 0 {
		if rising {
			n.Strays += float64(n.Suspects)
		}
		n.Score, n.Suspects, n.First, n.Beside = 0, 0, stamp, stamp.Beside
	}
	if stamp.Serial < n.First.Serial {
		n.First = stamp
	}
	n.Score, n.Suspects = n.Score+1, n.Suspects+1
	n.Latest, n.Beside = max(n.Latest, stamp.Serial), min(n.Beside, stamp.Beside)
	if n.seen() {
		return n.Score >= noisyScore+n.Share*noiseMargin*noisyScore
	}
	// Noise is unlikely to strike twice in the first burst, and a small burst does.
	return n.Score >= quietScore || racing(stamp) && n.Suspects > 1
}

// pausedBefore takes in a refusal that names a wait, and reports whether another
// has of late. Such refusals never come in close succession, as each stops calls.
func (n *noise) pausedBefore(at time.Time) bool {
	before := n.Paused
	n.Paused = at
	return at.Sub(before) < pauseMemory
}

// convict ends the count, and returns the first suspect and their number.
func (n *noise) convict() (first permit.Stamp, refusals int64) {
	first, refusals = n.First, n.Suspects
	first.Beside = n.Beside
	*n = noise{Strays: n.Strays, Share: n.Share}
	return first, refusals
}

// acquit takes in that refusals of that share of the calls were noise after all.
// If they have passed for a limit before, the share was taken too low.
func (n *noise) acquit(share float64) {
	share = min(max(share, leastDrain/noiseMargin, 2*n.Share), mostShare)
	*n = noise{Strays: max(n.Strays, share*noiseMemory), Share: share}
}
