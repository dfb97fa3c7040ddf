package actors

import "sync/atomic"

// A request that is admitted during Close is one generation on from the hook or
// the handler that set it off, unless that handler waits for it. Past
// mostGenerations it is refused: a handler that queues its own follow-ups, or a
// caller whose every write is orphaned, would keep Close open for ever.
const mostGenerations = 2

// runningHooks counts the OnOrphan hooks that are running, by their generation.
type runningHooks [mostGenerations + 1]atomic.Int64

func (h *runningHooks) oldest() (generation int, running bool) {
	for generation := range h {
		if h[generation].Load() > 0 {
			return generation, true
		}
	}
	return 0, false
}

// fromAdmittedWork reports whether c's request may come from work that a Close is
// draining, and notes its generation. outer is the call whose handler made it, or nil.
func (b *batcher) fromAdmittedWork(c *caller, outer *nesting) bool {
	all, hooks := b.system.closing.Load(), &b.hooks
	if all {
		hooks = &b.system.hooks
	}
	generation, ok := hooks.oldest()
	generation++
	if outer != nil && outer.within(func(call *nesting) bool { return call.batcher == b || all && call.batcher.system == b.system }) {
		if generation, ok = outer.generation, true; c.outer == nil {
			generation++
		}
	}
	if !ok || generation > mostGenerations {
		return false
	}
	if all || b.closing.Load() {
		c.generation = generation
	}
	return true
}
