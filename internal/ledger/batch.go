package ledger

import "github.com/sluice-actors/sluice/internal/outcome"

// writes is what Batch and Each have in common: each request is an item of its
// call, and may have taken effect once it has been sent.
type writes[T any] struct{ *Ledger[T] }

func (writes[T]) joinable(*Bucket[T]) *Job[T]                  { return nil }
func (writes[T]) join(j *Job[T], r *Request[T], e *Effects[T]) { j.takeIn(r, e) }

func (writes[T]) send(j *Job[T], _ *Effects[T]) []*Request[T] {
	for _, r := range j.requests {
		r.sent = true
	}
	return j.requests
}

func (writes[T]) settle(s *settlement[T], call *outcome.Call) {
	for i, r := range s.job.items {
		s.settle(r, call.Item(i), i, true)
	}
}

// each makes a call for every request.
type each[T any] struct{ writes[T] }

func (each[T]) room(*Job[T]) int { return 0 }

func (m each[T]) dispatch(window *Job[T], e *Effects[T]) {
	e.Batches = append(e.Batches, window.size)
	for _, r := range window.requests {
		j := window.successor(window.bucket.jobs.Back())
		j.add(r)
		m.ready(j, e)
	}
	window.state, window.requests = Done, nil
}

// batch makes one call for many requests.
type batch[T any] struct{ writes[T] }

// room is 0 for a batch that has met a fault or more than one refusal. One of its
// items may be the reason, and a newcomer would share that item's fate.
func (m batch[T]) room(j *Job[T]) int {
	if j.noNewcomers || j.state == Calling || j.state == Failed {
		return 0
	}
	if j.compact(); j.requests[0].history().Faults > 0 || j.requests[0].history().Throttles > 1 {
		return 0
	}
	return m.cfg.Window.MaxItems - j.size
}

// dispatch first fills a batch that is still waiting.
func (m batch[T]) dispatch(window *Job[T], e *Effects[T]) {
	last := window.bucket.jobs.Back()
	if last != nil {
		taken := min(m.room(last), window.size)
		for _, r := range window.requests[:taken] {
			m.join(last, r, e)
		}
		window.size -= taken
		window.compact()
	}
	if window.size == 0 {
		window.state = Done
		return
	}
	window.insertAfter(last)
	m.ready(window, e)
}

// send leaves what is above the present limit on size for the next call.
func (m batch[T]) send(j *Job[T], e *Effects[T]) []*Request[T] {
	if j.size > m.sizer.limit {
		rest := j.splitOff(m.sizer.limit)
		rest.resumed = true
		m.ready(rest, e)
	}
	if j.requests[0].past == nil {
		e.Batches = append(e.Batches, j.size)
	}
	return m.writes.send(j, e)
}
