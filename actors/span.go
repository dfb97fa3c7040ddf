package actors

import (
	"context"
	"slices"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/sluice-actors/sluice/internal/metrics"
)

// startSpan starts the span of a call. The call belongs to no single caller, so
// its span is a root with a link to each. It holds no key, tenant or error text.
func (c *call[In, Out]) startSpan() (context.Context, func(metrics.CallResult)) {
	b := c.job.bucket.batcher
	linked := map[trace.SpanID]bool{}
	newLinks := func() (links []trace.Link) {
		for _, r := range c.callers() {
			if caller := trace.SpanContextFromContext(r.ctx); caller.IsValid() && !linked[caller.SpanID()] {
				linked[caller.SpanID()] = true
				links = append(links, trace.Link{SpanContext: caller})
			}
		}
		return links
	}
	ctx, span := b.system.tracer.Start(c.ctx, "sluice "+b.name,
		trace.WithNewRoot(), trace.WithSpanKind(trace.SpanKindClient), trace.WithLinks(newLinks()...),
		trace.WithAttributes(attribute.String("sluice.batcher", b.name), attribute.Int("sluice.attempt", c.attempt)))

	return ctx, func(result metrics.CallResult) {
		for _, joined := range newLinks() {
			span.AddLink(joined)
		}
		span.SetAttributes(attribute.Int("sluice.requests", len(c.callers())), attribute.String("sluice.result", result.String()))
		if result != metrics.CallSuccess {
			span.SetStatus(codes.Error, result.String())
		}
		span.End()
	}
}

// callers returns the requests that the call would answer now.
func (c *call[In, Out]) callers() []*request[In, Out] {
	k := c.job.bucket
	k.batcher.mu.Lock()
	defer k.batcher.mu.Unlock()
	if k.sharedCall == c {
		return slices.Collect(k.ledger.All())
	}
	return c.requests
}
