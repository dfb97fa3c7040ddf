package messages_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/messages"
)

func TestClassifyFindsTheOutermostMark(t *testing.T) {
	cause := errors.New("cause")
	for _, tc := range []struct {
		err   error
		kind  messages.Kind
		after time.Duration
	}{
		{cause, messages.KindPermanent, 0},
		{messages.Throttled(cause, time.Second), messages.KindThrottled, time.Second},
		{messages.Throttled(cause, -time.Second), messages.KindThrottled, 0},
		{fmt.Errorf("calling: %w", messages.Busy(cause)), messages.KindBusy, 0},
		{messages.BadItem(messages.Transient(cause)), messages.KindBadItem, 0},
		{&messages.RetryError{Err: messages.Transient(cause)}, messages.KindPermanent, 0},
		{fmt.Errorf("%w: %w", messages.ErrOutcomeUnknown, messages.Transient(cause)), messages.KindPermanent, 0},
		{errors.Join(messages.Throttled(cause, time.Second), messages.ErrOutcomeUnknown), messages.KindPermanent, 0},
		{messages.Transient(errors.Join(cause, messages.ErrOutcomeUnknown)), messages.KindTransient, 0},
	} {
		if got := messages.Classify(tc.err); got.Kind != tc.kind || got.After != tc.after || !errors.Is(got.Err, cause) {
			t.Errorf("%v: got %#v, want kind %d after %v", tc.err, got, tc.kind, tc.after)
		}
	}
}
