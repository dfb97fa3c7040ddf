package actors

import (
	"context"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/internal/permit"
)

// Announce passes on what an API's response said of its rate limit: how many
// calls remain, and how long it is until they are replenished (0 if it did not
// say). The quota then stays within that, and need not be refused to learn it.
//
// A handler calls it with its own context, before it returns. With any other
// context, or a negative count, it does nothing.
func Announce(ctx context.Context, remaining int, reset time.Duration) {
	if ctx == nil || remaining < 0 {
		return
	}
	if call := attempt.CallFrom(ctx); call != nil {
		call.Tell(permit.Signals{Announced: true, Remaining: remaining, Reset: max(reset, 0)})
	}
}
