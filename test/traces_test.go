package test

import (
	"context"
	"log/slog"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/internal/storetest"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

func TestEachCallIsASpanLinkedToItsCallers(t *testing.T) {
	recorder := tracetest.NewSpanRecorder()
	provider := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(recorder))
	inWorldWith(t, actors.Config{TracerProvider: provider}, func(w *world) {
		var inHandler []trace.SpanID
		b := w.batcher(options{Name: "prices", Eager: true, Share: func(ctx context.Context, _ int) (int, error) {
			inHandler = append(inHandler, trace.SpanContextFromContext(ctx).SpanID())
			if time.Sleep(time.Second); len(inHandler) == 1 {
				return 0, messages.Transient(errAPI)
			}
			return 1, nil
		}})
		var (
			callers []trace.SpanID
			futures []*messages.Future[int]
		)
		for range 2 { // the second joins the first call in flight
			ctx, span := provider.Tracer("test").Start(w.Context(), "caller")
			callers, futures = append(callers, span.SpanContext().SpanID()), append(futures, b.Submit(ctx, 0))
			pass(100 * ms)
		}
		wantSuccess(w, futures...)

		want(w, "spans", len(recorder.Ended()), 2)
		for i, span := range recorder.Ended() {
			var linked []trace.SpanID
			for _, link := range span.Links() {
				linked = append(linked, link.SpanContext.SpanID())
			}
			wantSlice(w, "links", linked, callers...)
			want(w, "name", span.Name(), "sluice prices")
			want(w, "the handler's span", inHandler[i], span.SpanContext().SpanID())
			want(w, "status", span.Status().Code, []codes.Code{codes.Error, codes.Unset}[i])
			want(w, "has an error.type", slices.Contains(span.Attributes(), attribute.String("error.type", "transient")), i == 0)
		}
	})
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(line []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(line)
}

func (b *logBuffer) messages() (all []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, match := range regexp.MustCompile(`"msg":"([^"]*)"`).FindAllStringSubmatch(b.text.String(), -1) {
		all = append(all, match[1])
	}
	return all
}

func TestTheLogHasChangesOfStateAndNoRequests(t *testing.T) {
	var log logBuffer
	logger := slog.New(slog.NewJSONHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	inWorldWith(t, actors.Config{Logger: logger}, func(w *world) {
		store := storetest.New()
		store.With(func(s *storetest.Server) { s.Down = true })
		b := w.batcher(options{
			Quota: newQuota(supervisor.QuotaConfig{Store: store, MaxInFlight: 1}),
			Each: new(journal).each(func(n, _ int) error {
				switch {
				case n == 100:
					return messages.Throttled(errAPI, time.Second)
				case n == 200:
					panic("boom")
				case n >= 300 && n < 305:
					return messages.Transient(errAPI)
				}
				return nil
			}),
		})
		b.DoAll(w.Context(), upTo(500))
		store.With(func(s *storetest.Server) { s.Down = false })
		pass(2 * time.Second)
		w.wantServed(b, upTo(10)...)
		pass(time.Second)
		wantSlice(w, "the log", log.messages(), "quota store lost, falling back to this process's share",
			"throttled", "executor restarted", "breaker opened", "breaker closed", "quota store rejoined")
	})
}
