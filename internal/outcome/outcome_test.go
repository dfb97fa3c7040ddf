package outcome_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/outcome"
	"github.com/sluice-actors/sluice/internal/permit"
	"github.com/sluice-actors/sluice/messages"
)

var (
	errAPI    = errors.New("the API says no")
	throttled = messages.Throttled(errAPI, time.Second)
	transient = messages.Transient(errAPI)
	busy      = messages.Busy(errAPI)
	badItem   = messages.BadItem(errAPI)
	nextStep  = &attempt.Report{Again: true}
)

// read reads a call whose items ended with errs.
func read(timedOut bool, errs ...error) outcome.Call {
	results := make([]messages.Result[int], len(errs))
	for i, err := range errs {
		results[i].Err = err
	}
	return outcome.Read(results, nil, len(errs), timedOut)
}

func TestACallHasTheResultThatTakesPrecedence(t *testing.T) {
	for name, tc := range map[string]struct {
		errs   []error
		result outcome.Result
		quota  permit.Result
	}{
		"all done":                    {[]error{nil, nil}, outcome.Success, permit.Succeeded},
		"a throttle over a success":   {[]error{nil, throttled, transient}, outcome.Throttled, permit.Throttled},
		"a success over a fault":      {[]error{transient, nil}, outcome.Success, permit.Succeeded},
		"a fault over a lock":         {[]error{busy, transient, errAPI}, outcome.Transient, permit.Faulted},
		"a lock over a bad item":      {[]error{badItem, busy}, outcome.Busy, permit.Declined},
		"a bad item over an error":    {[]error{errAPI, badItem}, outcome.BadItem, permit.Declined},
		"a step alone is a success":   {[]error{nextStep}, outcome.Success, permit.Succeeded},
		"a step does not hide a loss": {[]error{nextStep, transient}, outcome.Transient, permit.Faulted},
		"a step after a fault":        {[]error{&attempt.Report{Again: true, Fault: true}}, outcome.Transient, permit.Faulted},
		"nothing was sent":            {[]error{&attempt.Report{Err: transient, Unsent: true}}, outcome.Transient, permit.Void},
	} {
		if call := read(false, tc.errs...); call.Result != tc.result || call.Quota.Result != tc.quota {
			t.Errorf("%s: got %s and %v, want %s and %v", name, call.Result, call.Quota.Result, tc.result, tc.quota)
		}
	}
}

func TestWhatAnItemNeedsNext(t *testing.T) {
	for name, tc := range map[string]struct {
		call    outcome.Call
		next    outcome.Next
		inDoubt bool
	}{
		"a plain error":                {read(false, errAPI), outcome.Answer, false},
		"a fault":                      {read(false, transient), outcome.Supervise, false},
		"a fault that is final":        {read(false, &attempt.Report{Err: transient, Final: true}), outcome.Answer, false},
		"a step in doubt":              {read(false, &attempt.Report{Again: true, InDoubt: true}), outcome.Continue, true},
		"the attempt's timeout":        {read(true, context.DeadlineExceeded), outcome.Answer, true},
		"a timeout of the handler's":   {read(false, context.DeadlineExceeded), outcome.Answer, false},
		"a timeout that is safe":       {read(true, messages.Transient(context.DeadlineExceeded)), outcome.Supervise, false},
		"the one bad item":             {read(false, badItem, nil), outcome.Answer, false},
		"one of two bad items":         {read(false, badItem, badItem), outcome.Supervise, false},
		"a bad item somewhere":         {outcome.Read[int](nil, badItem, 2, false), outcome.Supervise, false},
		"a bad item that is alone":     {outcome.Read[int](nil, badItem, 1, false), outcome.Answer, false},
		"too few results":              {outcome.Read[int](nil, nil, 1, false), outcome.Answer, true},
		"a crash":                      {outcome.Crashed(&messages.PanicError{}), outcome.Answer, true},
		"an error whose method panics": {read(false, (*messages.Failure)(nil)), outcome.Answer, true},
	} {
		if it := tc.call.Item(0); it.Next != tc.next || it.InDoubt != tc.inDoubt || it.Succeeded() {
			t.Errorf("%s: got %+v", name, it)
		}
	}
}

func TestTheQuotaHearsTheLongestHintAndTheShareDone(t *testing.T) {
	got := read(false, nil, messages.Throttled(errAPI, time.Minute), throttled, errAPI).Quota
	if got.After != time.Minute || got.Partial != 0.25 || !errors.Is(got.Err, errAPI) {
		t.Errorf("got %+v", got)
	}
}

func TestACallThatWasAbandonedIsNoFaultOfTheAPIs(t *testing.T) {
	for err, result := range map[error]permit.Result{transient: permit.Void, throttled: permit.Throttled, nil: permit.Succeeded} {
		call := read(false, err)
		if call.Abandoned(); call.Quota.Result != result {
			t.Errorf("%v: got %v, want %v", err, call.Quota.Result, result)
		}
	}
}

func TestAFaultThatWasALimitCountsAsAThrottle(t *testing.T) {
	call := read(false, transient, busy, &attempt.Report{Err: transient, Final: true})
	call.Throttled()
	if call.Item(0).Kind != messages.KindThrottled || call.Item(1).Kind != messages.KindBusy || call.Item(2).Next != outcome.Answer {
		t.Errorf("got %+v, %+v and %+v", call.Item(0), call.Item(1), call.Item(2))
	}
}
