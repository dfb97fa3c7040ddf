package blame

import (
	"math"
	"time"
)

const (
	// refusedAgain is how often a retry is refused where refusals are about objects. It
	// is below 1, as there may be stray ones too.
	refusedAgain = 0.9
	// leastFirstChance bounds what one retry proves, so that it takes two members. At
	// mostFirstChance it proves next to nothing, as under a limit far below the pace.
	leastFirstChance, mostFirstChance = 0.15, 0.85
	// tellingRetries of each member count. Later ones are about that member alone.
	tellingRetries = 2
	// mostOdds bounds the evidence, so that two retries that get through outweigh it.
	mostOdds = 1000
	// evidenceLasts this long after the last retry that added to it.
	evidenceLasts = 5 * time.Minute
	// A retry is wanted after testEvery refusals that the limit has learned from. Each
	// that gets through doubles that, up to mostDoublings times, so that under a real
	// limit retries stay behind untried work.
	testEvery, mostDoublings = 2, 4
	// enoughVain lessons that were about objects, beyond twice those that were not, spoil
	// what a limit has learned.
	enoughVain = 2
)

// Objects finds out whether the refusals that a limit hears of are about the objects
// that are asked for, and not about the pace. A limit refuses a retry no more often
// than a first try, whereas an object is refused again. The zero value has seen no call.
//
// Its call and accepted arguments are as for Streak.Fail: refusals that come together,
// with no call accepted between them, say no more than one.
type Objects struct {
	firstTries Tally // that were refused
	retries    Streak
	evidence   float64 // the logarithm of the odds
	at         time.Time

	untested  Streak // lessons since the last retry
	doublings int
	vain      int // lessons that have turned out so, less twice the others
}

// FirstTry notes the end of one.
func (o *Objects) FirstTry(refused bool) { o.firstTries.Add(refused) }

// Taught notes that the limit has learned from the refusal of a first try. It reports
// whether such a member's retry should now go ahead of untried work, since nothing else
// can show that the lesson was wrong.
func (o *Objects) Taught(now time.Time, call, accepted int64) (test bool) {
	o.untested.Fail(call, accepted, 0)
	if o.untested.Alone < testEvery<<o.doublings && (o.doublings > 0 || !o.AtFault(now)) {
		return false
	}
	o.untested.Acquit()
	return true
}

// Refused notes the refusal of a retry, which the member's record includes. It reports
// whether the limit should forget what it has learned, as that was about objects.
func (o *Objects) Refused(now time.Time, r *Record, call, accepted int64) (forget bool) {
	before, alone := o.AtFault(now), o.retries.Alone
	o.untested.Acquit()
	if o.retries.Fail(call, accepted, 0); o.retries.Failures > 1 && o.retries.Alone == alone {
		return false // while every call is refused, a retry shows nothing
	}
	if r.Failures-1 <= tellingRetries {
		if now.Sub(o.at) >= evidenceLasts {
			o.evidence = 0
		}
		o.evidence = min(o.evidence+math.Log(refusedAgain/o.chance()), math.Log(mostOdds))
		o.at, o.doublings = now, 0
	}
	if before && r.Taught > 0 {
		o.vain++
	}
	if forget = o.AtFault(now) && (!before || o.vain >= enoughVain); forget {
		o.vain = 0
	}
	return forget
}

// Recovered notes that the retry of a refused member, with that record, got through.
func (o *Objects) Recovered(r *Record) {
	o.untested.Acquit()
	o.doublings = min(o.doublings+1, mostDoublings)
	if r.Taught > 0 {
		o.vain -= 2
	}
	if o.evidence = max(0, o.evidence+math.Log((1-refusedAgain)/(1-o.chance()))); r.Failures > 1 {
		o.evidence = 0 // it looked just like an object that is refused
	}
}

// AtFault reports whether refusals are about objects.
func (o *Objects) AtFault(now time.Time) bool {
	return o.evidence >= math.Log(suspectOdds) && now.Sub(o.at) < evidenceLasts
}

func (o *Objects) chance() float64 {
	return min(max(o.firstTries.Chance(), leastFirstChance), mostFirstChance)
}
