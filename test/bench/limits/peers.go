package main

import (
	"fmt"
	"time"
)

// A peer is a rival of Sluice, with all the settings in which it is tried.
type peer struct {
	name     string
	settings []setting
}

type setting struct {
	name  string
	layer layer
}

// peers leaves out AWS's retryer with 1,000 workers unless all are asked for.
// Each token wakes all of its waiting workers, so it is slow to simulate.
func peers(all bool) []peer {
	const shortWait, longWait = 250 * ms, time.Second

	ibm := []setting{
		{"its default of 4 retries, pool of 1,000", ibmRetries(0, 0).withWorkers(1000)},
		{"waits up to 30 s, pool of 1,000", ibmRetries(unlimitedAttempts, 0).withWorkers(1000)},
	}
	ibm = append(ibm, withEachPool("waits up to 30 s", ibmRetries(unlimitedAttempts, 0))...)
	ibm = append(ibm, withEachPool("waits of 0.25 s", ibmRetries(unlimitedAttempts, shortWait))...)

	const awsDefaultWait = 20 * time.Second
	aws := withEachPool("waits up to 20 s", awsAdaptive(awsDefaultWait))
	if all {
		aws = append(aws, setting{"waits up to 20 s, pool of 1,000", awsAdaptive(awsDefaultWait).withWorkers(1000)})
	}
	aws = append(aws, withEachPool("waits up to 0.25 s", awsAdaptive(shortWait))...)

	failsafe := []setting{{"adaptive limiter", failsafeRetries(shortWait, failsafeAdaptiveLimiter)}}
	failsafe = append(failsafe, withEachPool("retries", failsafeRetries(shortWait, nil))...)
	failsafe = append(failsafe, withEachPool("throttler", failsafeRetries(shortWait, failsafeThrottler))...)
	failsafe = append(failsafe, withEachPool("breaker", failsafeRetries(shortWait, failsafeBreaker))...)
	for _, rate := range []uint{3, 10, 20, 30, 50, 200} {
		failsafe = append(failsafe, setting{fmt.Sprintf("told %d/s", rate), failsafeRetries(shortWait, failsafeLimiter(rate))})
	}

	var pool []setting
	for _, wait := range []time.Duration{50 * ms, shortWait, longWait} {
		name := fmt.Sprintf("waits from %g s", wait.Seconds())
		pool = append(pool,
			setting{name, jitteredRetries(wait, true).withWorkers(10)},
			setting{name + ", ignores hints", jitteredRetries(wait, false).withWorkers(10)})
	}
	return []peer{{"`go-sdk-core`", ibm}, {"AWS adaptive", aws}, {"`failsafe-go`", failsafe}, {"Pool of 10", pool}}
}

func withEachPool(name string, l layer) (settings []setting) {
	for _, workers := range []int{1, 3, 5, 10, 25, maxInFlight} {
		settings = append(settings, setting{fmt.Sprintf("%s, pool of %d", name, workers), l.withWorkers(workers)})
	}
	return settings
}
