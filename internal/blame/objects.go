package blame

import (
	"math"
	"time"
)

const (
	// refusedAgain is how often a retry is refused where refusals are about objects. It
	// is below 1, as there may be stray ones too.
	refusedAgain = 0.9
	// leastFirstChance bounds what one retry proves, so that it takes two members.
	leastFirstChance = 0.15
	// tellingRetries of each member count. Later ones are about that member alone.
	tellingRetries = 2
	// mostOdds bounds the evidence, so that two retries that get through outweigh it.
	mostOdds = 1000
	// evidenceLasts this long after the last retry that added to it.
	evidenceLasts = 5 * time.Minute
	// A retry is wanted after testEvery refusals of first tries, or retestEvery once
	// they are known to be about objects. Each retry that gets through doubles that, up
	// to mostDoublings times, so that under a real limit retries stay behind.
	testEvery, retestEvery, mostDoublings = 2, 8, 4
)

// Objects finds out whether the refusals that a limit hears of are about the objects
// that are asked for, and not about the pace. A limit refuses a retry no more often
// than a first try, whereas an object is refused again. The zero value has seen no call.
type Objects struct {
	firstTries Tally // that were refused
	evidence   float64
	at         time.Time
	doublings  int
	// Refusals count only if a call was accepted since the one before, as those that
	// come together say no more than one.
	retries, untested Streak
}

// FirstTry notes the end of one. call and accepted are as for Streak.Fail.
func (o *Objects) FirstTry(refused bool, call, accepted int64) {
	if o.firstTries.Add(refused); refused {
		o.untested.Fail(call, accepted, 0)
	}
}

// Refused notes the refusal of a member's nth retry, and reports whether that has just
// shown refusals to be about objects.
func (o *Objects) Refused(now time.Time, n int, call, accepted int64) (shown bool) {
	before, alone := o.AtFault(now), o.retries.Alone
	o.untested.Acquit()
	first := o.retries.Failures == 0
	if o.retries.Fail(call, accepted, 0); n > tellingRetries || !first && o.retries.Alone == alone {
		return false
	}
	if now.Sub(o.at) >= evidenceLasts {
		o.evidence = 0
	}
	o.doublings = 0
	o.evidence, o.at = min(o.evidence+math.Log(refusedAgain/o.chance()), math.Log(mostOdds)), now
	return !before && o.AtFault(now)
}

// Recovered notes that the nth retry of a refused member got through.
func (o *Objects) Recovered(n int) {
	o.untested.Acquit()
	o.doublings = min(o.doublings+1, mostDoublings)
	if o.evidence = max(0, o.evidence+math.Log((1-refusedAgain)/(1-o.chance()))); n > 1 {
		o.evidence = 0 // it looked just like an object that is refused
	}
}

func (o *Objects) chance() float64 {
	return min(max(o.firstTries.Chance(), leastFirstChance), mostChance)
}

// AtFault reports whether refusals are about objects.
func (o *Objects) AtFault(now time.Time) bool {
	return o.evidence >= math.Log(suspectOdds) && now.Sub(o.at) < evidenceLasts
}

// WantsRetry reports whether a retry should now go ahead of untried work, since there is
// no other way to find out. It reports so once.
func (o *Objects) WantsRetry(now time.Time) bool {
	if o.untested.Alone < testEvery<<o.doublings || o.AtFault(now) && o.untested.Alone < retestEvery {
		return false
	}
	o.untested.Acquit()
	return true
}
