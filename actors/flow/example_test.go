package flow_test

import (
	"context"
	"fmt"
	"time"

	"github.com/sluice-actors/sluice/actors/flow"
	"github.com/sluice-actors/sluice/messages"
)

// In real use the steps are calls such as Batcher.Submit.
func Example() {
	ctx, states := context.Background(), []string{"pending", "starting", "running"}
	look := func(context.Context) *messages.Future[string] {
		defer func() { states = states[1:] }()
		return messages.Resolved(states[0], nil)
	}

	running := flow.Timeout(ctx, time.Minute, func(ctx context.Context) *messages.Future[string] {
		return flow.Poll(ctx, time.Millisecond, look, func(state string) bool { return state == "running" })
	})
	joined := flow.Then(ctx, running, func(_ context.Context, state string) *messages.Future[string] {
		return messages.Resolved("joined the pool once "+state, nil)
	})
	fmt.Println(joined.Await(ctx))
	// Output: joined the pool once running <nil>
}
