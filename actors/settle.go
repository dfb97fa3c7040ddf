package actors

import (
	"runtime"
	"slices"
	"time"

	"github.com/sluice-actors/sluice/internal/metrics"
	"github.com/sluice-actors/sluice/messages"
)

const manyCallers = 32

// setback is the requests of one call that need another for the same reason.
type setback[In, Out any] struct {
	reading
	requests []*request[In, Out]
}

// settlement is what remains to be done once the books are up to date.
type settlement[In, Out any] struct {
	answers, orphans []answer[In, Out]
	setbackAt        map[setbackKey]int // index in call.setbacks
	badItems         int                // how many items the report blames
}

type setbackKey struct {
	kind  messages.Kind
	again bool
	group string
}

// settle enters the end of the call in the books, and answers the requests for
// which it was the last. It does not go through the executor, so that a write
// that succeeded is reported even if that actor has crashed or stopped.
func (c *call[In, Out]) settle(report *report[Out]) {
	k := c.job.bucket
	b := k.batcher
	s := settlement[In, Out]{answers: make([]answer[In, Out], 0, len(c.requests))}
	for i := range c.requests {
		if item := report.of(i); item.reading != nil && item.Kind == messages.KindBadItem {
			s.badItems++
		}
	}
	if report.result == metrics.CallPanic {
		c.crash = report.errors[0].Err
	}

	b.mu.Lock()
	delete(b.calls, c)
	if c.crash != nil {
		k.keepKey()
	}
	if b.mode == modeShare {
		c.settleShared(&s, report.of(0))
	} else {
		for i, r := range c.requests {
			r.sent = false
			c.settleOne(&s, r, report.of(i))
		}
		b.sizer.observe(len(c.requests), b.now()-c.started)
	}
	clock := k.busyClock()
	if c.progressed {
		*clock = time.Time{}
	}
	if clock.IsZero() && slices.ContainsFunc(c.setbacks, func(s setback[In, Out]) bool { return s.Kind == messages.KindBusy }) {
		*clock = time.Now()
	}
	c.busySince = *clock
	if k.resource != nil {
		k.resource.yield(b)
	}
	if b.onOrphan == nil {
		s.orphans = nil
	}
	b.running += len(s.orphans)
	b.mu.Unlock()

	if b.mode == modeShare && len(s.answers) > 0 {
		c.observeShared(s.answers)
	}
	if len(s.answers) >= manyCallers {
		// Go runs the goroutines that it woke last first. Under load, callers of
		// earlier batches would wait behind ever new ones.
		runtime.Gosched()
	}
	b.deliver(s.answers...)
	for _, orphan := range s.orphans {
		go func() {
			defer b.stopped()
			b.adoptOrphan(orphan.to.in, orphan.Value)
		}()
	}
}

// settleShared gives the whole ledger the one result. It needs Batcher.mu.
func (c *call[In, Out]) settleShared(s *settlement[In, Out], item itemResult[Out]) {
	k := c.job.bucket
	if k.sharedCall != c { // all its callers left; any new ones get a new call
		if item.reading == nil {
			s.orphans = append(s.orphans, answer[In, Out]{c.requests[0], messages.Result[Out]{Value: item.value}})
		}
		return
	}
	k.sharedCall = nil
	for r := range k.ledger.All() {
		c.settleOne(s, r, item)
	}
}

// settleOne decides what becomes of r. It needs Batcher.mu.
func (c *call[In, Out]) settleOne(s *settlement[In, Out], r *request[In, Out], item itemResult[Out]) {
	k := c.job.bucket
	if item.reading == nil || item.final() || item.Kind == messages.KindBadItem && s.badItems == 1 {
		result := answer[In, Out]{r, messages.Result[Out]{Value: item.value}}
		if item.reading != nil {
			result.Err = item.Err
			if c.crash != nil && k.batcher.mode != modeShare { // who knows how far it came
				r.inDoubt = true
				result.Err = r.explain(c.crash)
			}
		}
		switch {
		case !r.answered:
			r.answered = true
			s.answers = append(s.answers, result)
		case result.Err == nil:
			s.orphans = append(s.orphans, result)
		}
		k.strike(r)
		c.progressed = true
		return
	}

	r.inDoubt = r.inDoubt || item.inDoubt
	if item.Err != nil {
		r.cause = item.Err
	}
	switch {
	case k.failure != nil:
		s.answers = k.end(s.answers, r, k.failure, false)
	case r.answered && !r.inDoubt:
		k.strike(r)
	default:
		c.setBack(s, r, item.reading)
	}
}

func (c *call[In, Out]) setBack(s *settlement[In, Out], r *request[In, Out], why *reading) {
	key := setbackKey{why.Kind, why.again, why.group}
	at, known := s.setbackAt[key]
	if !known {
		if s.setbackAt == nil {
			s.setbackAt = map[setbackKey]int{}
		}
		at = len(c.setbacks)
		s.setbackAt[key] = at
		c.setbacks = append(c.setbacks, setback[In, Out]{reading: *why})
	}
	group := &c.setbacks[at]
	group.After = max(group.After, why.After)
	group.requests = append(group.requests, r)
}

// observeShared records a shared call, whose size is only known at its end.
func (c *call[In, Out]) observeShared(answers []answer[In, Out]) {
	m := &c.job.bucket.batcher.metrics
	m.Size.Observe(float64(len(answers)))
	m.Deduplicated.Add(float64(len(answers) - 1))
	m.QueueWait.ObserveEach(len(answers), func(i int) time.Duration { return max(0, c.firstStarted-answers[i].to.admitted) })
}
