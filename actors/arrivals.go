package actors

// Requests reach their bucket in bundles. A message for each would cost more
// than all else that is done for it, as Proto.Actor starts a goroutine for every
// message to an idle actor. Each request carries its time of admission, so the
// window comes out the same however late the bucket looks.

// arrivals are the requests that a bucket has not seen yet. Batcher.mu guards them.
type arrivals[In, Out any] struct {
	requests []*request[In, Out]
	// quorum is how many of them the bucket must hear of before its next tick.
	// It is 0 if the bucket is about to look anyway.
	quorum int
	urgent bool // one of them will not wait in a window
}

// add reports whether the bucket must be told now.
func (a *arrivals[In, Out]) add(r *request[In, Out]) (summon bool) {
	if a.requests == nil {
		a.requests = make([]*request[In, Out], 0, min(max(1, a.quorum), 128))
	}
	a.requests = append(a.requests, r)
	a.urgent = a.urgent || r.alone || r.joins
	return a.summons()
}

func (a *arrivals[In, Out]) summons() bool {
	if a.quorum == 0 || len(a.requests) < a.quorum && !a.urgent {
		return false
	}
	a.quorum = 0
	return true
}

// collect gathers the arrivals, and keeps its place in case the actor crashes.
func (k *bucket[In, Out]) collect() {
	k.batcher.mu.Lock()
	if len(k.intake) == 0 {
		k.intake = k.arrivals.requests
	} else {
		k.intake = append(k.intake, k.arrivals.requests...)
	}
	k.arrivals = arrivals[In, Out]{}
	k.batcher.mu.Unlock()

	for ; len(k.intake) > 0; k.intake = k.intake[1:] {
		k.gather(k.intake[0])
	}
	k.intake = nil
}

// listen asks to be told of the request that opens the window, or fills it.
func (k *bucket[In, Out]) listen() {
	quorum := 1
	if gathered := len(k.window.items); gathered > 0 {
		quorum = k.batcher.maxItems - gathered
	}
	k.batcher.mu.Lock()
	k.arrivals.quorum = quorum
	summon := k.arrivals.summons()
	k.batcher.mu.Unlock()
	if summon {
		k.mailbox.post(arrived{})
	}
}
