// Package outcome reads how a call ended. It is the only place that looks
// inside a handler's errors, whose methods are the user's code: it does so once,
// under a guard, and everything else works from the fields that it fills in.
package outcome

import (
	"context"
	"errors"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

// Call is how one call ended.
type Call struct {
	Result Result
	// Quota is what the quota is to hear of it.
	Quota permit.Outcome
	// Unsent is set if the handler did not call the API.
	Unsent bool
	// Crash is set if the handler panicked or called runtime.Goexit.
	Crash error

	whole *Item  // set if one error stands for every item
	items []Item // nil unless some item has an error of its own
}

// Item is how the call ended for one of its items.
type Item struct {
	Next Next
	// Failure has the error, without the mark of its kind. It is zero after a
	// success, and may be with Continue.
	messages.Failure
	// InDoubt says that a write may have taken effect. An error that goes to the
	// caller of a write must then say so.
	InDoubt bool
	// Group, with Continue, names the items that go on together.
	Group string

	result Result // "" if the item says nothing of the call
	hint   time.Duration
	unsent bool
}

// Next is what an item needs after its call.
type Next uint8

// What an item can need.
const (
	// Answer gives the caller its value, or the error if there is one.
	Answer Next = iota
	// Continue makes another call after the item's delay. Nothing has failed.
	Continue
	// Supervise puts the failure before the supervisor.
	Supervise
)

var succeeded = Item{result: Success}

// Item returns how the call ended for its ith item, which must not be changed.
func (c *Call) Item(i int) *Item {
	switch {
	case c.whole != nil:
		return c.whole
	case c.items != nil:
		return &c.items[i]
	}
	return &succeeded
}

// Succeeded reports whether the item is done, and has a value.
func (it *Item) Succeeded() bool { return it.Next == Answer && it.Err == nil }

// Read reads what a handler returned for that many items. timedOut says whether
// its context had ended at the attempt's timeout.
func Read[T any](results []messages.Result[T], err error, items int, timedOut bool) Call {
	var c Call
	switch {
	case err != nil:
		c.whole = new(readItem(err, timedOut))
	case len(results) != items:
		c.whole = &Item{Failure: messages.Failure{Err: messages.ErrResultCount}, InDoubt: true, result: Error}
	default:
		for i := range results {
			if results[i].Err == nil {
				continue
			}
			if c.items == nil {
				c.items = make([]Item, items)
				for i := range c.items {
					c.items[i] = succeeded
				}
			}
			c.items[i] = readItem(results[i].Err, timedOut)
		}
	}
	c.sumUp(items)
	return c
}

// Crashed is the outcome of a handler that panicked or called runtime.Goexit.
func Crashed(crash *messages.PanicError) Call {
	c := Call{Crash: crash, whole: &Item{Failure: messages.Failure{Err: crash}, InDoubt: true, result: Panic}}
	c.sumUp(1)
	return c
}

var errHung = attempt.Because(messages.ErrOutcomeUnknown,
	attempt.Because(errors.New("the handler did not return in time"), context.DeadlineExceeded))

// Hung is the outcome of a handler that outlasted its context.
func Hung() Call {
	c := Call{whole: &Item{Failure: messages.Failure{Err: errHung}, result: Timeout}}
	c.sumUp(1)
	return c
}

// Abandoned notes that Sluice cancelled the call, so that its failure does not
// count against the API. What the API did say still counts.
func (c *Call) Abandoned() {
	if c.Result != Success && c.Result != Throttled && c.Result != Panic {
		c.Result, c.Quota = Canceled, permit.Outcome{Result: permit.Void, After: c.Quota.After}
	}
}

// Throttled notes that the quota took the call's fault for a refusal by a limit.
// The items that may be repeated then count a throttle, and not a fault.
func (c *Call) Throttled() {
	c.Result = Throttled
	for i := range max(1, len(c.items)) {
		if it := c.Item(i); it.Next == Supervise && it.Kind == messages.KindTransient {
			it.Kind = messages.KindThrottled
		}
	}
}

// ErrorType names the kind of a failure in a few fixed words, for a span. It
// calls the ErrorType method of the call's error, if there is one.
func (c *Call) ErrorType() string {
	if typed, ok := errors.AsType[interface {
		error
		ErrorType() string
	}](c.Quota.Err); ok {
		return typed.ErrorType()
	}
	return string(c.Result)
}

// readItem classifies err. If one of its methods panics, that item alone fails.
func readItem(err error, timedOut bool) (it Item) {
	guard.Run(func() { it = classify(err, timedOut) }, func(crash *messages.PanicError) {
		it = Item{Failure: messages.Failure{Err: crash}, InDoubt: true, result: Error}
	})
	return it
}

func classify(err error, timedOut bool) Item {
	report, ours := err.(*attempt.Report) //nolint:errorlint // a Report is never wrapped
	if !ours {
		report = &attempt.Report{Err: err}
	}
	failure := messages.Classify(report.Err)
	if mark, ok := report.Err.(*messages.Failure); !ok || mark.Err == nil { //nolint:errorlint // text around a mark is the user's, and stays
		failure.Err = report.Err
	}
	it := Item{Failure: failure, Group: report.Group, result: resultOf(failure.Kind), hint: failure.After, unsent: report.Unsent}
	deadline := errors.Is(err, context.DeadlineExceeded) // asked of every error, to find one whose methods panic

	switch {
	case report.Again:
		it.Next, it.result, it.InDoubt = Continue, "", report.InDoubt
		it.Kind, it.After = messages.KindPermanent, max(report.After, failure.After)
	case it.result == Error && timedOut && deadline && !ours:
		it.result, it.InDoubt = Timeout, true
	case it.result != Error && !report.Final:
		it.Next, it.InDoubt = Supervise, report.InDoubt
	}
	if report.Fault {
		it.result = Transient
	}
	return it
}

// sumUp works out the result of the whole call from those of its items.
func (c *Call) sumUp(items int) {
	alone := items == 1
	if c.items == nil {
		items = 1 // they all ended alike
	}
	done, blamed := 0, []*Item(nil)
	for i := range items {
		it := c.Item(i)
		if it.result.outranks(c.Result) {
			c.Result, c.Quota.Err = it.result, it.Err
		}
		c.Quota.After = max(c.Quota.After, it.hint)
		c.Unsent = c.Unsent || it.unsent
		if it.Succeeded() {
			done++
		} else if it.Next == Supervise && it.Kind == messages.KindBadItem {
			blamed = append(blamed, it)
		}
	}
	if len(blamed) == 1 && (alone || c.whole == nil) { // the bad item has been found
		blamed[0].Next = Answer
	}

	if c.Result == "" { // every item only asks for its next call
		c.Result = Success
	}
	switch {
	case c.Unsent, c.Result == Panic:
		c.Quota = permit.Outcome{Result: permit.Void}
	case c.Result == Throttled:
		c.Quota.Result, c.Quota.Partial = permit.Throttled, float64(done)/float64(items)
	case c.Result == Success:
		c.Quota.Result = permit.Succeeded
	case c.Result == Transient, c.Result == Timeout:
		c.Quota.Result = permit.Faulted
	default:
		c.Quota.Result = permit.Declined
	}
}
