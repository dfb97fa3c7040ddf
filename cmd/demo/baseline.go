package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"

	"github.com/sluice-actors/sluice/internal/hint"
	"github.com/sluice-actors/sluice/internal/windowed"
	"github.com/sluice-actors/sluice/messages"
)

// baseline is the two strategies without Sluice. In both, each call goes through
// go-sdk-core and retries a refusal by itself. With windows, the calls that Sluice
// has a batcher for are first gathered, by the same keys and times.
type baseline struct {
	endpoint                   *endpoint
	service                    *core.BaseService
	creates, prices, poolWrite *batcher // nil for direct
	draining                   atomic.Bool
	batches, items             atomic.Int64
}

type (
	job     func() (id string, err error)
	batcher = windowed.Batcher[string, job, string]
)

func newBaseline(e *endpoint, auth core.Authenticator, windows bool) (*baseline, error) {
	service, err := core.NewBaseService(&core.ServiceOptions{URL: e.url, Authenticator: auth})
	if err != nil {
		return nil, err
	}
	service.SetHTTPClient(&http.Client{Transport: e, Timeout: 30 * time.Second})
	b := &baseline{endpoint: e, service: service}
	if windows {
		const ms = time.Millisecond
		b.creates = &batcher{Idle: 50 * ms, Max: time.Second, MaxItems: 100, Run: b.runBatch(false)}
		b.prices = &batcher{Idle: 200 * ms, Max: 2 * time.Second, MaxItems: 200, Run: b.runBatch(true)}
		b.poolWrite = &batcher{Idle: 100 * ms, Max: time.Second, MaxItems: 50, Run: b.runBatch(false)}
	}
	return b, nil
}

// runBatch runs the jobs in sequence, or only the first if they are all the same.
func (b *baseline) runBatch(shared bool) func(string, []job, func(int, string, error)) {
	return func(_ string, jobs []job, answer func(int, string, error)) {
		b.batches.Add(1)
		b.items.Add(int64(len(jobs)))
		var (
			id  string
			err error
		)
		for i, run := range jobs {
			if i == 0 || !shared {
				id, err = run()
			}
			answer(i, id, err)
		}
	}
}

// start runs a job on a goroutine of its own, through windows if there are any.
func (b *baseline) start(ctx context.Context, windows *batcher, key string, run job) step {
	if b.draining.Load() {
		return messages.Resolved("", errInterrupted)
	}
	promise := new(messages.Promise[string])
	go func() {
		if windows == nil {
			promise.Resolve(run())
		} else {
			promise.Resolve(windows.Do(ctx, key, run))
		}
	}()
	return promise.Future()
}

func (b *baseline) price(ctx context.Context, n node) step {
	return b.start(ctx, b.prices, n.Profile.Name, func() (string, error) {
		_, _, err := b.call(ctx, http.MethodGet, b.endpoint.catalogURL()+"/"+n.Profile.Name+"/pricing?deployment_region="+region, nil)
		return "", err
	})
}

func (b *baseline) create(ctx context.Context, n node) step {
	return b.start(ctx, b.creates, n.Zone.Name, func() (string, error) {
		instance, _, err := b.call(ctx, http.MethodPost, b.vpc("/instances"), encode(n))
		return instance.ID, err
	})
}

// waitUntilRunning takes a look that fails as "not yet", as Sluice does.
func (b *baseline) waitUntilRunning(ctx context.Context, id string) step {
	return b.start(ctx, nil, "", func() (string, error) {
		for sleep(ctx, pollInterval) {
			if instance, _, _ := b.call(ctx, http.MethodGet, b.vpc("/instances/"+id), nil); instance.Status == "running" {
				return id, nil
			}
		}
		return "", ctx.Err()
	})
}

func (b *baseline) join(ctx context.Context, n node, id string) step {
	return b.writeToPool(ctx, n, http.MethodPost, "/members", fmt.Appendf(nil, `{"port":80,"target":{"id":%s}}`, encode(id)))
}

func (b *baseline) updatePool(ctx context.Context, n node) step {
	return b.writeToPool(ctx, n, http.MethodPatch, "", encode(n.patch))
}

// writeToPool waits out the load balancer's lock, however long that takes.
func (b *baseline) writeToPool(ctx context.Context, n node, method, path string, body []byte) step {
	return b.start(ctx, b.poolWrite, n.balancer, func() (string, error) {
		for delay := 100 * time.Millisecond; ; delay = min(2*delay, 2*time.Second) {
			_, status, err := b.call(ctx, method, b.vpc("/load_balancers/"+n.balancer+"/pools/"+poolID+path), body)
			if status != http.StatusConflict || !sleep(ctx, delay+rand.N(delay)) {
				return "", err
			}
		}
	})
}

func (b *baseline) vpc(path string) string {
	return b.endpoint.vpcURL() + path + "?generation=2&version=2026-08-18"
}

type resource struct {
	ID     string `json:"id"`
	Status string `json:"status"`
}

// call is the retry loop: on a refusal, five attempts, with 100 ms doubling between
// them unless the server names a time.
func (b *baseline) call(ctx context.Context, method, url string, body []byte) (result resource, status int, err error) {
	const attempts = 5
	for attempt, delay := 1, 100*time.Millisecond; ; attempt, delay = attempt+1, 2*delay {
		req, err := http.NewRequestWithContext(ctx, method, url, bytes.NewReader(body))
		if err != nil {
			return result, 0, err
		}
		req.Header.Set("Content-Type", contentTypeOf(method))
		resp, err := b.service.Request(req, &result)
		if resp == nil {
			return result, 0, err
		}
		if !isRefusal(resp.StatusCode, resp.Headers) || attempt == attempts ||
			!sleep(ctx, cmp.Or(hint.Parse(resp.Headers, time.Now()), delay)) {
			return result, resp.StatusCode, err
		}
	}
}

func (b *baseline) gauges() gauges {
	return gauges{batches: float64(b.batches.Load()), items: float64(b.items.Load())}
}

// drain lets the steps that have begun go on, and refuses others.
func (b *baseline) drain(context.Context) { b.draining.Store(true) }

// encode is for the demo's own values, which all encode.
func encode[T node | string | map[string]string](value T) []byte {
	body, _ := json.Marshal(value)
	return body
}

// sleep reports whether ctx lasted for d.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
