package test

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

func TestHandlersCanCallOtherBatchersOnTheirQuota(t *testing.T) {
	inWorld(t, func(w *world) {
		var running, most atomic.Int64
		quota := newQuota(supervisor.QuotaConfig{MaxInFlight: 10})
		b := w.batcher(options{Name: "innermost", Quota: quota, Each: new(journal).each(func(int, int) error {
			defer running.Add(-1)
			if now := running.Add(1); now > 10 {
				most.Store(now)
			}
			time.Sleep(100 * ms)
			return nil
		})})
		for _, name := range []string{"middle", "outer"} {
			b = w.batcher(options{Name: name, Quota: quota, Each: b.Do})
		}
		w.wantServed(b, upTo(300)...)
		want(w, "innermost calls at once, if above the cap", most.Load(), 0)
	})
}

func TestACallOnAnotherQuotaDoesNotLiftTheCap(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		inner := w.batcher(options{Name: "inner", MaxInFlight: 1, MaxItems: 1, Each: j.each(func(int, int) error { time.Sleep(time.Second); return nil })})
		direct := inner.Submit(w.Context(), 1)
		w.wantServed(w.batcher(options{Eager: true, Each: inner.Do}), 2)
		wantSuccess(w, direct)
		wantSlice(w, "calls", j.times(w.start), 0, time.Second)
	})
}

func TestAHandlerThatWaitsForItselfIsRefusedAtOnceByName(t *testing.T) {
	lb := func(int) string { return "lb-7" }
	for name, tc := range map[string]struct {
		options func(handler func(context.Context, int) (int, error)) options
		text    string
	}{
		"its Resource": {func(h func(context.Context, int) (int, error)) options {
			return options{Resource: lb, Eager: true, Each: h}
		}, `Resource "lb-7"`},
		"its Key": {func(h func(context.Context, int) (int, error)) options { return options{Eager: true, Share: h} }, "Key"},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				var b *actors.Batcher[int, int]
				between := w.batcher(options{Name: "between", Eager: true, Each: func(ctx context.Context, in int) (int, error) { return b.Do(ctx, in) }})
				b = w.batcher(tc.options(func(ctx context.Context, _ int) (int, error) {
					_, direct := b.Do(ctx, 1)
					_, indirect := between.Do(ctx, 1)
					for _, err := range []error{direct, indirect, errorOf(b.Submit(ctx, 1)), b.DoAll(ctx, upTo(1))[0].Err} {
						wantContains(w, fmt.Sprint(err), tc.text)
					}
					return 0, nil
				}))
				w.wantServed(b, 0)
				want(w, "time", w.elapsed(), 0)
			})
		})
	}
}

func TestAHandlerCanQueueAFollowUpOnItsOwnResource(t *testing.T) {
	inWorld(t, func(w *world) {
		var (
			b        *actors.Batcher[int, int]
			followUp *messages.Future[int]
		)
		b = w.batcher(options{Resource: func(int) string { return "lb" }, Each: func(ctx context.Context, in int) (int, error) {
			if in == 1 {
				followUp = b.Submit(context.WithoutCancel(ctx), 2)
			}
			return 2 * in, nil
		}})
		w.wantServed(b, 1)
		wantSlice(w, "the follow-up", wantSuccess(w, followUp), 4)
	})
}

func TestAnInnerUnknownOutcomeIsNeverRetried(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		inner := w.batcher(options{Name: "inner", Each: j.each(func(n, _ int) error {
			if n == 1 {
				return fmt.Errorf("calling: %w", messages.Transient(errAPI))
			}
			panic("boom")
		})})
		_, err := w.batcher(options{Each: inner.Do}).Do(w.Context(), 1)
		w.wantError(err, messages.ErrOutcomeUnknown, errAPI)
		want(w, "calls", j.count(), 2)
	})
}

func TestCloseDrainsWhatAdmittedWorkSetsOff(t *testing.T) {
	slowly := func(j *journal) func(context.Context, int) (int, error) {
		return j.each(func(int, int) error { time.Sleep(2 * time.Second); return nil })
	}
	t.Run("a handler's nested call, and no other", func(t *testing.T) {
		inWorld(t, func(w *world) {
			inner := w.batcher(options{Name: "inner", Each: slowly(new(journal))})
			outer := w.batcher(options{Each: func(ctx context.Context, in int) (int, error) {
				time.Sleep(time.Second)
				w.wantError(errorOf(inner.Submit(context.Background(), in)), messages.ErrClosed)
				return inner.Do(ctx, in)
			}})
			future := outer.Submit(w.Context(), 4)
			want(w, "error", w.sys.Close(w.Context()), nil)
			wantSlice(w, "answer", wantSuccess(w, future), 8)
		})
	})

	t.Run("a hook's request, also if it does not wait for it", func(t *testing.T) {
		for range 20 { // the batchers are visited in any order
			inWorld(t, func(w *world) {
				var cleanUp *messages.Future[int]
				deletes := w.batcher(options{Name: "deletes", Each: slowly(new(journal))})
				creates := w.batcher(options{Each: slowly(new(journal)), OnOrphan: func(_, out int) {
					time.Sleep(time.Second)
					cleanUp = deletes.Submit(context.Background(), out)
				}})
				creates.Submit(w.timeout(time.Second), 1)
				w.sys.OnClose(func() { want(w, "time of the OnClose hook", w.elapsed(), 5*time.Second) })
				want(w, "error", w.sys.Close(w.Context()), nil)
				wantSlice(w, "deleted", wantSuccess(w, cleanUp), 4)
			})
		}
	})

	t.Run("but not another batcher's, if only one closes", func(t *testing.T) {
		inWorld(t, func(w *world) {
			inner := w.batcher(options{Name: "inner", Each: slowly(new(journal))})
			inner.Submit(w.Context(), 1)
			nested := w.batcher(options{Each: inner.Do}).Submit(w.Context(), 2)
			want(w, "error", inner.Close(w.Context()), nil)
			w.wantError(errorOf(nested), messages.ErrClosed)
		})
	})
}

func TestCloseWaitsForOnOrphanOrSaysThatItDidNot(t *testing.T) {
	for patience, wantErr := range map[time.Duration]error{time.Hour: nil, 10 * time.Second: context.DeadlineExceeded} {
		inWorld(t, func(w *world) {
			var done atomic.Bool
			b := w.batcher(options{
				Each:     new(journal).each(func(int, int) error { time.Sleep(2 * time.Second); return nil }),
				OnOrphan: func(int, int) { time.Sleep(time.Minute); done.Store(true) },
			})
			b.Submit(w.timeout(time.Second), 1)
			want(w, "the error is as wanted", errors.Is(w.sys.Close(w.timeout(patience)), wantErr), true)
			want(w, "the hook has returned", done.Load(), wantErr == nil)
			pass(time.Minute)
		})
	}
}

func TestACloseThatCannotWorkDoesNothing(t *testing.T) {
	inWorld(t, func(w *world) {
		var (
			noContext context.Context
			hooks     int
			b         *actors.Batcher[int, int]
		)
		b = w.batcher(options{Each: func(ctx context.Context, in int) (int, error) {
			wantContains(w, fmt.Sprint(b.Close(ctx)), "a handler cannot call Close")
			wantContains(w, fmt.Sprint(w.sys.Close(ctx)), "a handler cannot call Close")
			return 2 * in, nil
		}})
		w.sys.OnClose(func() { hooks++ })
		wantContains(w, fmt.Sprint(w.sys.Close(noContext)), "nil")
		w.wantServed(b, 1)
		w.wantServed(b, 2)
		want(w, "hooks run", hooks, 0)
	})
}

func TestAPlainRequestAheadDoesNotBlockNestedOnes(t *testing.T) {
	for name, middle := range map[string]func(leaf *actors.Batcher[int, int]) options{
		"on a resource": func(leaf *actors.Batcher[int, int]) options {
			return options{Resource: func(int) string { return "lb" }, Each: leaf.Do}
		},
		"in a shared call": func(leaf *actors.Batcher[int, int]) options {
			return options{Share: func(ctx context.Context, _ int) (int, error) { return leaf.Do(ctx, 1) }}
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				quota := newQuota(supervisor.QuotaConfig{Rate: 1000, Burst: 100, MaxInFlight: 1})
				opts := middle(w.batcher(options{Name: "leaf", Quota: quota, Each: new(journal).each(nil)}))
				opts.Name, opts.Quota = "middle", quota
				inner := w.batcher(opts)
				outer := w.batcher(options{Quota: quota, Eager: true, Each: func(ctx context.Context, in int) (int, error) {
					time.Sleep(time.Second)
					return inner.Do(ctx, in)
				}})
				wantSuccess(w, outer.Submit(w.Context(), 1), inner.Submit(w.Context(), 1))
				wantBetween(w, "time", w.elapsed(), time.Second, 2*time.Second)
			})
		})
	}
}

func TestAFollowUpThatNobodyWaitsForIsNoDeadlock(t *testing.T) {
	inWorld(t, func(w *world) {
		var (
			b        *actors.Batcher[int, int]
			followUp *messages.Future[int]
		)
		other := w.batcher(options{Name: "other", Each: func(ctx context.Context, in int) (int, error) { return b.Do(ctx, in) }})
		b = w.batcher(options{Resource: func(int) string { return "lb" }, Each: func(ctx context.Context, in int) (int, error) {
			if in == 1 {
				followUp = other.Submit(context.WithoutCancel(ctx), 2)
				time.Sleep(time.Second)
			}
			return 2 * in, nil
		}})
		w.wantServed(b, 1)
		wantSuccess(w, followUp)
	})
}

func TestWorkThatSetsOffMoreForEverDoesNotKeepCloseOpen(t *testing.T) {
	for name, orphans := range map[string]bool{"a caller whose writes are all orphaned": true, "a handler that queues its successor": false} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				var b *actors.Batcher[int, int]
				b = w.batcher(options{OnOrphan: func(int, int) { time.Sleep(time.Second) }, Each: func(ctx context.Context, in int) (int, error) {
					if time.Sleep(300 * ms); !orphans {
						b.Submit(context.WithoutCancel(ctx), in)
					}
					return 0, nil
				}})
				caller := async(func() error {
					for {
						if _, err := b.Do(w.timeout(200*ms), 1); !orphans || errors.Is(err, messages.ErrClosed) {
							return err
						}
					}
				})
				pass(10 * time.Second)
				want(w, "error", w.sys.Close(w.timeout(10*time.Second)), nil)
				wantSuccess(w, caller)
			})
		})
	}
}
