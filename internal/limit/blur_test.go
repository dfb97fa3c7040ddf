package limit

import (
	"fmt"
	"slices"
	"testing"
)

func TestNoiseOnALimitWithoutABurstDoesNotSinkThePace(t *testing.T) {
	for _, rate := range []float64{0.2, 2} {
		for noise, most := range map[float64]float64{0.1: 2, 0.25: 3.5} {
			times := overSeeds(5, func(seed uint64) float64 {
				return newWorld(server{rate: rate, burst: 1, noise: noise}, usual, seed).flood(300).overFloor
			})
			name := fmt.Sprint(noise, " of the calls at ", rate, " a second")
			wantWithin(t, name+", median", times[len(times)/2], 1, most)
			wantWithin(t, name+", slowest", slices.Max(times), 1, 2*most)
		}
	}
}

func TestTheLimitIsFittedAgainOnceTheNoiseOnItHasEnded(t *testing.T) {
	w := newWorld(server{rate: 2, burst: 1, noise: 0.2}, usual, 1)
	w.flood(200)
	wantEqual(t, "blurred", w.schedule.Learner.Traits.Blur.holds(), true)
	w.noise = 0
	w.flood(1000)
	wantEqual(t, "blurred after the noise", w.schedule.Learner.Traits.Blur.holds(), false)
	wantWithin(t, "rate", w.schedule.Belief().Rate, 1.8, 2.1)
}
