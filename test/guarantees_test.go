package test

import (
	"context"
	"errors"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

func TestEveryRequestIsAnsweredExactlyOnce(t *testing.T) {
	crashes := map[string]func(){"panic": func() { panic("boom") }, "Goexit": runtime.Goexit}
	for name, crash := range crashes {
		t.Run("a handler's "+name+" fails its batch, and the bucket lives on", func(t *testing.T) {
			inWorld(t, func(w *world) {
				var j journal
				b := w.batcher(options{Batch: j.batch(func(n int, _ []int) error {
					if n == 1 {
						crash()
					}
					return nil
				})})
				for _, result := range b.DoAll(w.Context(), upTo(5)) {
					wantContains(w, string(wantAs[*messages.PanicError](w, result.Err).Stack), "guarantees_test.go")
					wantContains(w, result.Err.Error(), "guarantees_test.go")
				}
				w.wantServed(b, 6)
				want(w, "restarts", w.metric("batcher_restarts_total"), 1)
				want(w, "buckets", w.metric("batcher_buckets"), 1)
			})
		})
	}

	for _, results := range []int{2, 4} {
		t.Run("a wrong number of results reaches nobody", func(t *testing.T) {
			inWorld(t, func(w *world) {
				b := w.batcher(options{Batch: func(context.Context, int, []int) ([]messages.Result[int], error) {
					return doubled(upTo(results)), nil
				}})
				for _, result := range b.DoAll(w.Context(), upTo(3)) {
					w.wantError(result.Err, messages.ErrResultCount, messages.ErrOutcomeUnknown)
					want(w, "value", result.Value, 0)
				}
			})
		})
	}

	t.Run("a handler that hangs is given up on, and its late success is not lost", func(t *testing.T) {
		inWorld(t, func(w *world) {
			release, orphans := make(chan struct{}), make(chan int, 1)
			b := w.batcher(options{
				Each:     func(context.Context, int) (int, error) { <-release; return 7, nil },
				OnOrphan: func(_, out int) { orphans <- out },
			})
			_, err := b.Do(w.Context(), 1)
			w.wantError(err, messages.ErrOutcomeUnknown, context.DeadlineExceeded)
			wantBetween(w, "time", w.elapsed(), 30*time.Second, 31*time.Second)
			close(release)
			want(w, "orphan", <-orphans, 7)
		})
	})

	t.Run("a Key that panics fails only its own request", func(t *testing.T) {
		inWorld(t, func(w *world) {
			b := w.batcher(options{Key: func(in int) int { return 6 / in }, Each: new(journal).each(nil)})
			results := b.DoAll(w.Context(), []int{0, 1})
			_ = wantAs[*messages.PanicError](w, results[0].Err)
			want(w, "the other", results[1], messages.Result[int]{Value: 2})
		})
	})

	t.Run("a request that races its bucket's idle stop", func(t *testing.T) {
		inWorld(t, func(w *world) {
			var j journal
			b := w.batcher(options{Key: identity, Quota: unlimited(), Each: j.each(nil)})
			var callers sync.WaitGroup
			for key := range 50 {
				callers.Go(func() {
					for range 20 {
						stop := time.Now().Add(5 * time.Second) // the very instant
						if got, err := b.Do(w.Context(), key); got != 2*key || err != nil {
							w.Errorf("got %d, %v", got, err)
						}
						time.Sleep(time.Until(stop))
					}
				})
			}
			callers.Wait()
			want(w, "calls", j.count(), 1000)
		})
	})

	t.Run("past the restart limit a bucket's callers get an error, and the system lives on", func(t *testing.T) {
		inWorld(t, func(w *world) {
			b := w.batcher(options{
				Key: func(in int) int { return in / 100 }, MaxItems: 1, MaxInFlight: 1,
				Strategy: supervisor.Strategy{MaxRestarts: 2},
				Each: new(journal).each(func(_, in int) error {
					if time.Sleep(time.Second); in < 50 {
						panic("boom")
					}
					return nil
				}),
			})
			results := b.DoAll(w.Context(), []int{1, 2, 3, 4, 5, 6, 101})
			_ = wantAs[*messages.PanicError](w, results[2].Err)
			w.wantError(results[5].Err, messages.ErrRestartLimit)
			want(w, "another bucket", results[6], messages.Result[int]{Value: 202})
			w.wantServed(b, 51)
		})
	})

	t.Run("actors that crash lose no message", func(t *testing.T) {
		var received atomic.Int64
		// However the requests are bundled, each of the 34 batches takes two messages.
		host := newHost(func() bool { return received.Add(1)%4 == 0 })
		inWorldWith(t, actors.Config{ActorSystem: host.system}, func(w *world) {
			var j journal
			b := w.batcher(options{MaxItems: 3, Strategy: supervisor.Strategy{MaxRestarts: 1000}, Batch: j.batch(nil)})
			w.wantServed(b, upTo(100)...)
			want(w, "items sent", len(j.items()), 100)
			wantBetween(w, "restarts", w.metric("batcher_restarts_total"), 14, 100)
		})
	})
}

func TestACallerWhoseContextEndsReturnsAtOnceAndAffectsNobodyElse(t *testing.T) {
	t.Run("what was not yet sent never is", func(t *testing.T) {
		inWorld(t, func(w *world) {
			var j journal
			b := w.batcher(options{MaxPending: 3, Batch: j.batch(nil)})
			ctx, cancel := context.WithCancel(w.Context())
			futures := submitAll(ctx, b, upTo(3))
			cancel()
			for _, f := range futures {
				w.wantError(errorOf(f), context.Canceled)
			}
			want(w, "time", w.elapsed(), 0)

			ctx, cancel = context.WithCancel(w.Context())
			leaves, stay := b.Submit(ctx, 4), submitAll(w.Context(), b, []int{5, 6}) // in the slots just freed
			cancel()
			w.wantError(errorOf(leaves), context.Canceled)
			wantSuccess(w, stay...)
			wantSlice(w, "items sent", j.items(), 5, 6)
		})
	})

	t.Run("a shared call does not borrow its first caller's context", func(t *testing.T) {
		inWorld(t, func(w *world) {
			b := w.batcher(options{Eager: true, Share: func(ctx context.Context, _ int) (int, error) {
				time.Sleep(time.Minute / 3)
				return 7, ctx.Err()
			}})
			first := b.Submit(w.timeout(time.Second), 1)
			pass(ms)
			second := b.Submit(w.Context(), 1)
			w.wantError(errorOf(first), context.DeadlineExceeded)
			want(w, "time", w.elapsed(), time.Second)
			wantSlice(w, "value", wantSuccess(w, second), 7)
		})
	})

	t.Run("a shared call that loses all its callers is cancelled, and the next starts afresh", func(t *testing.T) {
		inWorld(t, func(w *world) {
			var j journal
			b := w.batcher(options{Eager: true, Share: func(ctx context.Context, _ int) (int, error) {
				if j.add() > 1 {
					return 2, nil
				}
				<-ctx.Done()
				j.add()
				time.Sleep(100 * ms)
				return 0, ctx.Err()
			}})
			_, err := b.Do(w.timeout(time.Second), 1)
			w.wantError(err, context.DeadlineExceeded)
			w.wantServed(b, 1)
			synctest.Wait()
			wantSlice(w, "start, cancellation and new call", j.times(w.start), 0, time.Second, time.Second)
		})
	})

	t.Run("a hung handler's context ends at the attempt timeout", func(t *testing.T) {
		inWorld(t, func(w *world) {
			b := w.batcher(options{Eager: true, Each: func(ctx context.Context, _ int) (int, error) {
				<-ctx.Done()
				return 0, ctx.Err()
			}})
			_, err := b.Do(w.Context(), 1)
			w.wantError(err, context.DeadlineExceeded, messages.ErrOutcomeUnknown)
			want(w, "time", w.elapsed(), 30*time.Second)
		})
	})

	t.Run("a write that succeeds after its caller left goes to the hook once", func(t *testing.T) {
		inWorld(t, func(w *world) {
			var orphans journal
			b := w.batcher(options{
				Each:     new(journal).each(func(int, int) error { time.Sleep(2 * time.Second); return nil }),
				OnOrphan: func(in, out int) { orphans.add(in, out) },
			})
			stays := b.Submit(w.Context(), 1)
			_, err := b.Do(w.timeout(time.Second), 21)
			w.wantError(err, context.DeadlineExceeded, messages.ErrOutcomeUnknown)
			wantSuccess(w, stays)
			pass(time.Minute)
			wantSlice(w, "orphans", orphans.items(), 21, 42)
		})
	})

	t.Run("a success that races the deadline goes to the caller or to the hook", func(t *testing.T) {
		inWorld(t, func(w *world) {
			var claimed atomic.Int64
			b := w.batcher(options{
				Key: identity, Eager: true, Quota: unlimited(),
				Each:     new(journal).each(func(int, int) error { time.Sleep(time.Second); return nil }),
				OnOrphan: func(int, int) { claimed.Add(1) },
			})
			for range 10 {
				for i := range 100 {
					ctx := w.timeout(time.Second)
					go func() {
						if _, err := b.Submit(ctx, i).Await(ctx); err == nil {
							claimed.Add(1)
						}
					}()
				}
				pass(2 * time.Second)
			}
			want(w, "successes claimed", claimed.Load(), 1000)
		})
	})
}

func TestKeysAreComparedByEqualityAndEachBucketHasItsOwnWindow(t *testing.T) {
	t.Run("keys that a careless hash confuses stay apart", func(t *testing.T) {
		inWorld(t, func(w *world) {
			type key = [5]string
			b := must(actors.NewBatcher(w.sys, actors.Options[key, key, key]{
				Key:   func(k key) key { return k },
				Share: func(_ context.Context, k key) (key, error) { return k, nil },
			}))
			keys := []key{{"a", "b", "c", "e", "e"}, {"a", "b", "c", "d", "d"}, {"a", "b", "c", "e", "e"}}
			for i, result := range b.DoAll(w.Context(), keys) {
				want(w, "answer", result, messages.Result[key]{Value: keys[i]})
			}
			want(w, "deduplicated", w.metric("batcher_deduplicated_requests_total"), 1)
		})
	})

	t.Run("a window closes on its own idle time or maximum time", func(t *testing.T) {
		inWorld(t, func(w *world) {
			var j journal
			b := w.batcher(options{Key: identity, IdleTimeout: 10 * time.Second, MaxTimeout: 90 * time.Second, Batch: j.batch(nil)})
			for second := range 90 {
				if second <= 2 {
					b.Submit(w.Context(), 1)
				}
				if second%5 == 0 {
					b.Submit(w.Context(), 2)
				}
				pass(time.Second)
			}
			wantSlice(w, "calls", j.times(w.start), 12*time.Second, 90*time.Second)
			want(w, "closed when idle", w.metric("batcher_windows_closed_total", "idle"), 1)
			want(w, "closed at the maximum", w.metric("batcher_windows_closed_total", "max_time"), 1)
		})
	})

	t.Run("a full window closes at once", func(t *testing.T) {
		inWorld(t, func(w *world) {
			var j journal
			w.wantServed(w.batcher(options{MaxItems: 4, Batch: j.batch(nil)}), upTo(9)...)
			wantSlice(w, "calls", j.times(w.start), 0, 0, 35*ms)
		})
	})
}

func TestAnItemThatSucceededIsNeverSentAgain(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		failures := []error{nil, messages.Throttled(errAPI, time.Second), messages.Transient(errAPI), messages.Busy(errAPI), errAPI, nil}
		b := w.batcher(options{Batch: func(_ context.Context, _ int, in []int) ([]messages.Result[int], error) {
			results := doubled(in)
			if j.add(in...) == 1 {
				for i := range results {
					results[i].Err = failures[i]
				}
			}
			return results, nil
		}})
		for i, result := range b.DoAll(w.Context(), upTo(6)) {
			want(w, "failed", result.Err != nil, i == 4)
		}
		wantSlice(w, "items sent again", sorted(j.items()[6:]), 2, 3, 4)
	})
}

func TestNothingIsSentBeforeTheTimeThatTheServerNamed(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		quota := unlimited()
		handler := j.each(func(n, _ int) error {
			if n == 1 {
				return messages.Throttled(errAPI, 45*time.Second) // more than the cap on backoff
			}
			return nil
		})
		first := w.batcher(options{Name: "first", Eager: true, Quota: quota, Each: handler})
		second := w.batcher(options{Name: "second", Key: identity, Quota: quota, Each: handler})
		throttled := first.Submit(w.Context(), 0)
		pass(time.Second)
		want(w, "pause", quota.Snapshot().PausedUntil.Sub(w.start), 45*time.Second)
		w.wantDoubled(upTo(10), second.DoAll(messages.WithPriority(w.Context(), messages.High), upTo(10)))
		wantSuccess(w, throttled)
		want(w, "the next call", j.times(w.start)[1], 45*time.Second)
		want(w, "time paused", w.metric("quota_paused_seconds_total"), 45)
	})
}

func TestMemoryIsBounded(t *testing.T) {
	t.Run("past MaxPending a request is refused at once", func(t *testing.T) {
		inWorld(t, func(w *world) {
			var j journal
			release := make(chan struct{})
			b := w.batcher(options{MaxPending: 1000, MaxItems: 100, Batch: j.batch(func(int, []int) error { <-release; return nil })})
			futures := submitAll(messages.WithPriority(w.Context(), messages.High), b, upTo(50_000))
			for _, f := range futures[1000:] {
				want(w, "refused at once", isDone(f), true)
				w.wantError(errorOf(f), messages.ErrOverloaded)
			}
			close(release)
			wantSuccess(w, futures[:1000]...)
			for _, c := range j.all() {
				wantBetween(w, "batch size", len(c.items), 1, 100)
			}
		})
	})

	t.Run("idle buckets stop", func(t *testing.T) {
		host := newHost(nil)
		inWorldWith(t, actors.Config{ActorSystem: host.system}, func(w *world) {
			b := w.batcher(options{Key: identity, Each: new(journal).each(nil)})
			w.wantServed(b, upTo(100)...)
			want(w, "actors", host.alive(), 200)
			pass(10 * time.Second)
			want(w, "actors", host.alive(), 0)
			want(w, "buckets", w.metric("batcher_buckets"), 0)
		})
	})

	t.Run("requests that are answered or withdrawn can be collected", func(t *testing.T) {
		inWorld(t, func(w *world) {
			type payload = *[1024]byte
			b := must(actors.NewBatcher(w.sys, actors.Options[int, payload, int]{
				Quota: newQuota(supervisor.QuotaConfig{Rate: 0.001}),
				Each:  func(context.Context, payload) (int, error) { return 0, nil },
			}))
			ctx, cancel := context.WithCancel(w.Context())
			var payloads []weak.Pointer[[1024]byte]
			for range 100 {
				p := new([1024]byte)
				payloads = append(payloads, weak.Make(p))
				b.Submit(ctx, p)
			}
			pass(time.Second)
			cancel()
			last := b.Submit(w.Context(), nil) // keeps the bucket alive
			pass(time.Second)
			runtime.GC()
			kept := 0
			for _, p := range payloads {
				if p.Value() != nil {
					kept++
				}
			}
			wantBetween(w, "payloads kept", kept, 0, 0)
			wantSuccess(w, last)
		})
	})
}

func TestAfterCloseNothingRemains(t *testing.T) {
	// 100 queued, 2 in flight, and one bucket backing off.
	load := func(w *world, callTime time.Duration) (*actors.Batcher[int, int], []*messages.Future[int]) {
		b := w.batcher(options{
			Key: func(in int) int { return min(in, 1) }, MaxInFlight: 2,
			Strategy: supervisor.Strategy{BaseDelay: 20 * time.Second},
			Each: func(ctx context.Context, in int) (int, error) {
				if in == 0 && w.elapsed() < time.Second {
					return 0, messages.Transient(errAPI)
				}
				select {
				case <-time.After(callTime):
					return 2 * in, nil
				case <-ctx.Done():
					return 0, ctx.Err()
				}
			},
		})
		futures := []*messages.Future[int]{b.Submit(w.Context(), 0)}
		pass(time.Second)
		futures = append(futures, submitAll(w.Context(), b, upTo(102))...)
		pass(100 * ms)
		return b, futures
	}

	t.Run("it drains while its context lasts", func(t *testing.T) {
		inWorld(t, func(w *world) {
			_, futures := load(w, time.Second)
			want(w, "error", w.sys.Close(w.Context()), nil)
			for _, f := range futures {
				want(w, "answered", isDone(f), true)
			}
			wantSuccess(w, futures...)
		})
	})

	t.Run("it closes open windows at once", func(t *testing.T) {
		inWorld(t, func(w *world) {
			var j journal
			futures := submitAll(w.Context(), w.batcher(options{IdleTimeout: time.Hour, Batch: j.batch(nil)}), upTo(50))
			want(w, "error", w.sys.Close(w.Context()), nil)
			wantSuccess(w, futures...)
			wantSlice(w, "calls", j.times(w.start), 0)
		})
	})

	t.Run("then it fails the rest", func(t *testing.T) {
		host := newHost(nil)
		processes := host.processes()
		inWorldWith(t, actors.Config{ActorSystem: host.system}, func(w *world) {
			b, futures := load(w, 25*time.Second)
			w.wantError(w.sys.Close(w.timeout(time.Second)), context.DeadlineExceeded)
			want(w, "time", w.elapsed(), 2100*ms)
			unknown := 0
			for _, f := range futures {
				want(w, "answered", isDone(f), true)
				w.wantError(errorOf(f), messages.ErrClosed)
				if errors.Is(errorOf(f), messages.ErrOutcomeUnknown) {
					unknown++
				}
			}
			want(w, "cut off in flight", unknown, 2)
			w.wantError(errorOf(futures[0]), errAPI)

			w.wantError(errorOf(b.Submit(w.Context(), 1)), messages.ErrClosed)
			_, err := actors.NewBatcher(w.sys, options{Each: new(journal).each(nil)})
			w.wantError(err, messages.ErrClosed)
			want(w, "a second Close", w.sys.Close(w.Context()), nil)
			want(w, "processes in the host's system", host.processes(), processes)
			want(w, "the host's system stopped", host.system.IsStopped(), false)
		})
	})

	t.Run("nothing went to stderr or the global registry", func(t *testing.T) {
		stderr, original := must(os.CreateTemp(t.TempDir(), "stderr")), os.Stderr
		os.Stderr = stderr
		defer func() { os.Stderr, _ = original, stderr.Close() }()
		host := actor.NewActorSystem() // whose logger writes there
		written, metrics := must(stderr.Stat()).Size(), len(must(prometheus.DefaultGatherer.Gather()))
		for _, system := range []*actor.ActorSystem{nil, host} {
			inWorldWith(t, actors.Config{ActorSystem: system}, func(w *world) {
				b := w.batcher(options{Each: new(journal).each(func(n, _ int) error {
					if n == 1 {
						return messages.Throttled(errAPI, 0)
					}
					panic("boom")
				})})
				_, err := b.Do(w.Context(), 1)
				_ = wantAs[*messages.PanicError](w, err)
				pass(time.Minute)
				want(w, "bytes on stderr", must(stderr.Stat()).Size(), written)
				want(w, "global metrics", len(must(prometheus.DefaultGatherer.Gather())), metrics)
			})
		}
	})
}
