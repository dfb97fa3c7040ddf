package actors

import (
	"context"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/sluice-actors/sluice/internal/guard"
	"github.com/sluice-actors/sluice/internal/outcome"
	"github.com/sluice-actors/sluice/messages"
)

// span is the trace of one call. The call belongs to no single caller, so its
// span is a root with a link to each. It holds no key, tenant or error text.
type span struct {
	trace.Span
	call    *call
	linked  map[trace.SpanID]bool
	callers int
}

// startSpan returns a nil span if the System has no tracer.
func (c *call) startSpan(ctx context.Context, attempt int) (context.Context, *span) {
	b := c.bucket.batcher
	if b.system.tracer == nil {
		return ctx, nil
	}
	s := &span{call: c, linked: map[trace.SpanID]bool{}}
	ctx, s.Span = b.system.tracer.Start(ctx, "sluice "+b.name,
		trace.WithNewRoot(), trace.WithSpanKind(trace.SpanKindClient), trace.WithLinks(s.newLinks()...),
		trace.WithAttributes(attribute.String("sluice.batcher", b.name), attribute.Int("sluice.attempt", attempt)))
	return ctx, s
}

// newLinks returns a link to each caller of the call that has none yet.
func (s *span) newLinks() (links []trace.Link) {
	members := s.call.bucket.batcher.ledger.Members(s.call.job)
	s.callers = max(s.callers, len(members))
	for _, r := range members {
		if caller := trace.SpanContextFromContext(r.Caller.ctx); caller.IsValid() && !s.linked[caller.SpanID()] {
			s.linked[caller.SpanID()] = true
			links = append(links, trace.Link{SpanContext: caller})
		}
	}
	return links
}

// end survives a tracer that panics: a lost span must not lose a request.
func (s *span) end(ended *outcome.Call) {
	if s == nil {
		return
	}
	guard.Run(func() {
		defer s.End()
		for _, joined := range s.newLinks() {
			s.AddLink(joined)
		}
		s.SetAttributes(attribute.Int("sluice.requests", s.callers), attribute.String("sluice.result", string(ended.Result)))
		if ended.Result != outcome.Success {
			s.SetStatus(codes.Error, string(ended.Result))
			s.SetAttributes(attribute.String("error.type", ended.ErrorType()))
		}
	}, func(*messages.PanicError) {})
}
