package balancers

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// waitOut plays writes that each wait for the lock of the one before, with the
// default Strategy's backoff between polls.
func waitOut(lengths []time.Duration, learn bool) (polls int, took time.Duration) {
	const latency = 150 * time.Millisecond
	random, start := rand.New(rand.NewPCG(1, 2)), time.Unix(0, 0)
	now, l := start, new(lock)
	for _, length := range lengths {
		l.begin(now, learn)
		end := now.Add(length)
		for backoff := 100 * time.Millisecond; ; backoff = min(2*backoff, 3200*time.Millisecond) {
			now = now.Add(l.wait(now))
			locked := now.Before(end)
			l.polled(now, locked)
			if now, polls = now.Add(latency), polls+1; !locked {
				break
			}
			now = now.Add(backoff + time.Duration(random.Float64()*float64(backoff)/4))
		}
	}
	return polls, now.Sub(start)
}

func TestLearningALocksLengthSavesPollsAndLosesNoTime(t *testing.T) {
	const s = time.Second
	random := rand.New(rand.NewPCG(3, 4))
	times := func(n int, lengths ...time.Duration) []time.Duration { return slices.Repeat(lengths, n) }
	varied := make([]time.Duration, 30)
	for i := range varied {
		varied[i] = 55*s + time.Duration(random.Int64N(int64(40*s)))
	}
	for name, tc := range map[string]struct {
		lengths []time.Duration
		share   float64 // of the polls without learning, at most
	}{
		"a minute":        {times(20, 60*s), 0.4},
		"55 to 95 s":      {varied, 0.65},
		"five minutes":    {times(10, 300*s), 0.4},
		"20 s":            {times(20, 20*s), 0.65},
		"2 s":             {times(20, 2*s), 0.8},
		"none":            {times(20, 0), 1},
		"short and long":  {times(10, 5*s, 60*s), 1.05},
		"growing":         {append(times(10, 30*s), times(10, 90*s)...), 0.7},
		"shrinking":       {append(times(10, 90*s), times(10, 30*s)...), 0.6},
		"a long one, too": {append(times(1, 400*s), times(10, 60*s)...), 0.75},
	} {
		polls, took := waitOut(tc.lengths, true)
		blindPolls, blindTook := waitOut(tc.lengths, false)
		t.Logf("%s: %d polls in %v, against %d in %v", name, polls, took.Round(s), blindPolls, blindTook.Round(s))
		if float64(polls) > tc.share*float64(blindPolls) || took > blindTook+blindTook/20 {
			t.Errorf("%s: too many polls, or too late", name)
		}
	}
}

func TestAPollLongAfterTheWriteTeachesNothing(t *testing.T) {
	l, start := new(lock), time.Unix(0, 0)
	l.begin(start, true)
	l.polled(start.Add(2*time.Minute), false)
	if l.begin(start.Add(time.Hour), true); l.wait(start.Add(time.Hour)) != 0 || len(l.lengths) != 0 {
		t.Errorf("it has learned %v", l.lengths)
	}
}
