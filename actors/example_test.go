package actors_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"strings"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

// One call answers a whole batch. A 429 never reaches the callers.
func Example() {
	ctx := context.Background()
	sys, err := actors.NewSystem(actors.Config{})
	if err != nil {
		log.Fatal(err)
	}

	calls := 0
	shout, err := actors.NewBatcher(sys, actors.Options[int, string, string]{
		MaxItems: 3, IdleTimeout: time.Second,
		Batch: func(_ context.Context, _ int, words []string) ([]messages.Result[string], error) {
			if calls++; calls == 1 {
				return nil, messages.Throttled(errors.New("too many requests"), 10*time.Millisecond)
			}
			results := make([]messages.Result[string], len(words))
			for i, word := range words {
				results[i].Value = strings.ToUpper(word)
			}
			return results, nil
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(shout.DoAll(ctx, []string{"a", "b", "c"}), "in", calls, "calls")
	if err := sys.Close(ctx); err != nil {
		log.Fatal(err)
	}
	// Output: [{A <nil>} {B <nil>} {C <nil>}] in 2 calls
}

// Requests for one key share a call, under a quota that other batchers can use too.
func ExampleBatcher_Submit() {
	ctx := messages.WithPriority(context.Background(), messages.High)
	sys, err := actors.NewSystem(actors.Config{})
	if err != nil {
		log.Fatal(err)
	}
	quota, err := supervisor.NewQuota(supervisor.QuotaConfig{Name: "catalog"})
	if err != nil {
		log.Fatal(err)
	}
	prices, err := actors.NewBatcher(sys, actors.Options[string, string, float64]{
		Name: "pricing", Quota: quota, IdleTimeout: time.Minute,
		Key: strings.ToLower,
		Share: func(_ context.Context, profile string) (float64, error) {
			fmt.Println("looking up", profile)
			return 0.096, nil
		},
	})
	if err != nil {
		log.Fatal(err)
	}

	first, second := prices.Submit(ctx, "bx2-2x8"), prices.Submit(ctx, "BX2-2x8")
	if err := sys.Close(ctx); err != nil { // which closes the window, and drains
		log.Fatal(err)
	}
	fmt.Println(first.Await(ctx))
	fmt.Println(second.Await(ctx))
	// Output:
	// looking up bx2-2x8
	// 0.096 <nil>
	// 0.096 <nil>
}
