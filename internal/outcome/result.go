package outcome

import (
	"slices"

	"github.com/sluice-actors/sluice/messages"
)

// Result names how a call ended, in metrics and spans.
type Result string

// The results of a call.
const (
	Success   Result = "success"
	Error     Result = "error"
	BadItem   Result = "bad_item"
	Busy      Result = "busy"
	Transient Result = "transient"
	Throttled Result = "throttled"
	Canceled  Result = "canceled"
	Timeout   Result = "timeout"
	Panic     Result = "panic"
)

// Results has every Result, by precedence: when the items of a call end
// differently, the call has the first of their results in this list.
var Results = []Result{
	Panic, Timeout, Canceled, // the handler did not finish its work
	Throttled, // the quota must slow down, even if some items got through
	Success,   // an API that does some of the work is healthy
	Transient, Busy, BadItem, Error,
}

func (r Result) outranks(other Result) bool {
	return r != "" && (other == "" || slices.Index(Results, r) < slices.Index(Results, other))
}

func resultOf(kind messages.Kind) Result {
	switch kind {
	case messages.KindThrottled:
		return Throttled
	case messages.KindTransient:
		return Transient
	case messages.KindBusy:
		return Busy
	case messages.KindBadItem:
		return BadItem
	default:
		return Error
	}
}
