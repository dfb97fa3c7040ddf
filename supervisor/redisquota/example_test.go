package redisquota_test

import (
	"fmt"
	"log"

	"github.com/redis/go-redis/v9"

	"github.com/sluice-actors/sluice/supervisor"
	"github.com/sluice-actors/sluice/supervisor/redisquota"
)

func Example() {
	client := redis.NewClient(&redis.Options{Addr: "127.0.0.1:6379", ContextTimeoutEnabled: true})
	store, err := redisquota.New(client, redisquota.Config{Prefix: "prod"})
	if err != nil {
		log.Fatal(err)
	}
	// Every process that does this has the same quota. Redis is first called
	// when a request needs a permit.
	quota, err := supervisor.NewQuota(supervisor.QuotaConfig{Name: "vpc", Store: store})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(quota.Snapshot().Name, client.Close())
	// Output: vpc <nil>
}
