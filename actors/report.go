package actors

import (
	"context"
	"errors"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/metrics"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

// report is what a handler returned, read once so that no user's code has to
// run under a lock.
type report[Out any] struct {
	results []messages.Result[Out] // nil if one error stands for all items
	errors  []reading              // nil if every item succeeded; one if it stands for all
	result  metrics.CallResult
	outcome permit.Outcome
	unsent  bool
}

// reading is what one error asks for.
type reading struct {
	messages.Failure // Err is without the mark of its kind
	again, inDoubt   bool
	group            string
}

// final reports whether the error goes to the caller, as it is of a kind that
// no other call can mend.
func (r *reading) final() bool { return !r.again && resultOfKind[r.Kind] == metrics.CallError }

// itemResult is one item's part of a report.
type itemResult[Out any] struct {
	value    Out
	*reading // nil if it succeeded
}

func (r *report[Out]) of(i int) (item itemResult[Out]) {
	if r.results != nil {
		if item.value = r.results[i].Value; r.results[i].Err == nil {
			return item
		}
	} else {
		i = 0
	}
	item.reading = &r.errors[i]
	return item
}

// failedReport is the report of a call that ended without results.
func failedReport[Out any](result metrics.CallResult, err error) report[Out] {
	r := report[Out]{errors: []reading{{Failure: messages.Failure{Err: err}}}, result: result}
	r.outcome = permit.Outcome{Result: permit.Void}
	if result == metrics.CallTimeout {
		r.outcome = permit.Outcome{Result: permit.Faulted, Err: err}
	}
	return r
}

// readResults reads what a handler returned for that many items. ctxErr is the
// state of its context, and writes says whether the call may have had effects.
func readResults[Out any](results []messages.Result[Out], err error, items int, ctxErr error, writes bool) report[Out] {
	if err == nil && len(results) != items {
		err = messages.ErrResultCount
	}
	r := report[Out]{result: noResult, outcome: permit.Outcome{Result: permit.Declined}}
	timedOut := errors.Is(ctxErr, context.DeadlineExceeded)
	if err != nil {
		r.errors = []reading{r.read(err, timedOut, writes)}
	} else {
		r.results = results
		for i := range results {
			if results[i].Err == nil {
				r.result = max(r.result, metrics.CallSuccess)
				continue
			}
			if r.errors == nil {
				r.errors = make([]reading, items)
			}
			r.errors[i] = r.read(results[i].Err, timedOut, writes)
		}
	}

	if r.result == noResult { // every item only asks for its next call
		r.result = metrics.CallSuccess
	}
	switch {
	case r.unsent:
		r.outcome = permit.Outcome{Result: permit.Void}
	case r.result == metrics.CallThrottled:
		r.outcome.Result = permit.Throttled
		for i := range r.results {
			if r.results[i].Err == nil {
				r.outcome.Partial += 1 / float64(items)
			}
		}
	case r.result == metrics.CallSuccess:
		r.outcome.Result = permit.Succeeded
	case r.result == metrics.CallTransient || r.result == metrics.CallTimeout:
		r.outcome.Result = permit.Faulted
	}
	return r
}

// read classifies err, and folds it into the result of the whole call.
func (r *report[Out]) read(err error, timedOut, writes bool) reading {
	extra, ok := err.(*attempt.Report) //nolint:errorlint // a Report is never wrapped
	if !ok {
		extra = &attempt.Report{Err: err}
	}
	got := reading{Failure: messages.Classify(extra.Err), again: extra.Again, inDoubt: extra.InDoubt, group: extra.Group}
	if mark, ok := extra.Err.(*messages.Failure); !ok || mark.Err == nil { //nolint:errorlint // text around a mark is the user's, and stays
		got.Err = extra.Err
	}
	hint := got.After
	if got.again {
		got.Kind, got.After = messages.KindPermanent, max(extra.After, hint)
	}

	result := resultOfKind[got.Kind]
	switch {
	case extra.Fault:
		result = metrics.CallTransient
	case got.again:
		result = noResult
	case !ok && timedOut && got.Kind == messages.KindPermanent && errors.Is(err, context.DeadlineExceeded):
		result = metrics.CallTimeout
		if writes {
			got.Err = &causedError{messages.ErrOutcomeUnknown, err}
		}
	}
	if result >= r.result {
		r.result, r.outcome.Err = result, got.Err
	}
	r.outcome.After = max(r.outcome.After, hint)
	r.unsent = r.unsent || extra.Unsent
	if extra.Final {
		got.Kind = messages.KindPermanent
	}
	return got
}

const noResult metrics.CallResult = -1

var resultOfKind = map[messages.Kind]metrics.CallResult{
	messages.KindThrottled: metrics.CallThrottled,
	messages.KindTransient: metrics.CallTransient,
	messages.KindBusy:      metrics.CallBusy,
	messages.KindBadItem:   metrics.CallBadItem,
}

// void keeps the failure of a call that we cancelled from counting against
// the API.
func (r *report[Out]) void() {
	if r.result != metrics.CallSuccess && r.result != metrics.CallThrottled && r.result != metrics.CallPanic {
		r.result, r.outcome = metrics.CallCanceled, permit.Outcome{Result: permit.Void}
	}
}
