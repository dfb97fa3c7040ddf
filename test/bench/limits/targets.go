package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/sluice-actors/sluice/test/bench/internal/markdown"
)

// A target is what Sluice, with default settings, has to achieve on a shape.
// Besides, no request may fail or be done twice.
type target struct {
	overFloor  float64
	refusals   int           // 0 allows 3% of the requests and 10 more
	medianRead time.Duration // 0 allows any
}

func within(overFloor float64) target { return target{overFloor: overFloor} }

func (t target) allowedRefusals(requests int) int {
	if t.refusals > 0 {
		return t.refusals
	}
	return requests*3/100 + 10
}

func (t target) metBy(r result) bool {
	const rounding = 0.005 // targets and results are both stated to two decimals
	return r.failed == 0 && r.doneTwice == 0 && r.overFloor < t.overFloor+rounding &&
		r.refusals <= t.allowedRefusals(r.requests) && (t.medianRead == 0 || r.medianRead < t.medianRead)
}

// A line is the runs of Sluice on one shape.
type line struct {
	name    string
	target  target
	results []result
}

func printTargets(out io.Writer, title string, lines []line) {
	markdown.Heading(out, title, "", "Requests", "Failed", "Time over floor (worst)", "Target", "Refusals (worst)", "Allowed", "Runs on target")
	for _, l := range lines {
		markdown.Row(out, l.cells()...)
	}
}

func (l line) cells() []string {
	var (
		times       []float64
		refusals    []int
		reads       []time.Duration
		failed, met int
	)
	for _, r := range l.results {
		times, refusals, reads = append(times, r.overFloor), append(refusals, r.refusals), append(reads, r.medianRead)
		failed += r.failed
		if l.target.metBy(r) {
			met++
		}
	}
	took, wanted := fmt.Sprintf("%.2f (%.2f)", median(times), slices.Max(times)), fmt.Sprintf("%.2f", l.target.overFloor)
	if l.target.medianRead > 0 {
		took += fmt.Sprintf("; a read %.2f s (%.2f)", median(reads).Seconds(), slices.Max(reads).Seconds())
		wanted += fmt.Sprintf("; %.2f s", l.target.medianRead.Seconds())
	}
	verdict := fmt.Sprintf("%d of %d", met, len(l.results))
	if met < len(l.results) {
		verdict = "**" + verdict + "**"
	}
	requests := l.results[0].requests
	return []string{
		l.name, markdown.Count(requests), markdown.Count(failed), took, wanted,
		fmt.Sprintf("%s (%s)", markdown.Count(median(refusals)), markdown.Count(slices.Max(refusals))),
		markdown.Count(l.target.allowedRefusals(requests)), verdict,
	}
}

// harm names the runs in which a request failed or was done twice. It gives their
// time too, as on a very busy machine a flood can run into its deadline.
func harm(lines []line) error {
	var errs []error
	for _, l := range lines {
		for i, r := range l.results {
			if r.failed > 0 {
				errs = append(errs, fmt.Errorf("%s, run %d: %d of %d requests failed, in %.2f times the floor, the first with: %w",
					l.name, i+1, r.failed, r.requests, r.overFloor, r.firstError))
			}
			if r.doneTwice > 0 {
				errs = append(errs, fmt.Errorf("%s, run %d: %d requests were done twice", l.name, i+1, r.doneTwice))
			}
		}
	}
	return errors.Join(errs...)
}
