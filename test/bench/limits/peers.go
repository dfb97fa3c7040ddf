package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws/retry"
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
	const tinyWait, shortWait, longWait = 50 * ms, 250 * ms, time.Second

	ibm := slices.Concat(
		withEachPool("", ibmRetries(unlimitedAttempts, 0)),
		withEachPool(", waits of 1 s", ibmRetries(unlimitedAttempts, longWait)),
		withEachPool(", waits of 0.25 s", ibmRetries(unlimitedAttempts, shortWait)),
		[]setting{
			{"1,000 workers", ibmRetries(unlimitedAttempts, 0).withWorkers(1000)},
			{"1,000 workers, its default of 4 retries", ibmRetries(0, 0).withWorkers(1000)},
		})

	aws := slices.Concat(
		withEachPool("", awsAdaptive(retry.DefaultMaxBackoff)),
		withEachPool(", waits up to 0.25 s", awsAdaptive(shortWait)))
	if all {
		aws = append(aws, setting{"1,000 workers", awsAdaptive(retry.DefaultMaxBackoff).withWorkers(1000)})
	}

	failsafe := slices.Concat(
		withEachPool("", failsafeRetries(shortWait, nil)),
		withEachPool(", throttler", failsafeRetries(tinyWait, failsafeThrottler)),
		withEachPool(", breaker", failsafeRetries(tinyWait, failsafeBreaker)),
		[]setting{{"adaptive limiter", failsafeRetries(shortWait, failsafeAdaptiveLimiter)}})
	for _, rate := range []uint{3, 10, 20, 30, 40, 50, 200} {
		failsafe = append(failsafe, setting{fmt.Sprintf("told %d/s", rate), failsafeRetries(shortWait, failsafeLimiter(rate))})
	}

	var pool []setting
	for _, wait := range []time.Duration{tinyWait, shortWait, longWait} {
		name := fmt.Sprintf("waits from %g s", wait.Seconds())
		pool = append(pool,
			setting{name, jitteredRetries(wait, true).withWorkers(10)},
			setting{name + ", ignores hints", jitteredRetries(wait, false).withWorkers(10)})
	}
	return []peer{{"`go-sdk-core`", ibm}, {"AWS adaptive", aws}, {"`failsafe-go`", failsafe}, {"Pool of 10", pool}}
}

func withEachPool(suffix string, l layer) []setting {
	settings := []setting{{"1 worker" + suffix, l.withWorkers(1)}}
	for _, workers := range []int{3, 5, 10, 25, 50, maxInFlight} {
		settings = append(settings, setting{fmt.Sprintf("%d workers%s", workers, suffix), l.withWorkers(workers)})
	}
	return settings
}
