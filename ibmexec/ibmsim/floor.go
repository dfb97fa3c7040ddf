package ibmsim

import (
	"maps"
	"slices"
	"time"
)

// Floor returns the least time in which a client that knew the limit could
// finish the given number of calls, with at most inFlight at once (0 for no
// bound). A rival is taken to get all that it asks for, and Noise to refuse
// nothing. Where latencies vary or routes have limits, use [Config.Floor].
func (l Limit) Floor(calls int, latency time.Duration, inFlight int) time.Duration {
	return earliestFinish(slices.Repeat([]time.Duration{latency}, max(0, calls)), l, Limit{Concurrent: inFlight})
}

// Floor is [Limit.Floor] for the first calls of a simulator, counted by
// operation. It knows every limit, and the latency that Seed gives each call.
// For one operation a client can reach it. For several it is the greatest of
// the floors that each operation and each limit sets, which no client can beat.
func (c Config) Floor(calls map[string]int, inFlight int) time.Duration {
	all := slices.Collect(maps.Keys(calls))
	limits := slices.Concat(c.RouteLimits, []RouteLimit{
		{Operations: slices.DeleteFunc(slices.Clone(all), func(name string) bool { return name == getToken }), Limit: c.Limit},
		{Operations: []string{getToken}, Limit: c.IAMLimit},
		{Operations: all, Limit: Limit{Concurrent: inFlight}},
	})

	var floor time.Duration
	shared := make([][]time.Duration, len(limits)) // the latencies of the calls under each limit
	for operation, n := range calls {
		series, drawn := c.latenciesOf(operation), make([]time.Duration, max(0, n))
		for i := range drawn {
			drawn[i] = series.next()
		}
		var own []Limit
		for i, route := range limits {
			if slices.Contains(route.Operations, operation) {
				own, shared[i] = append(own, route.Limit), append(shared[i], drawn...)
			}
		}
		floor = max(floor, earliestFinish(drawn, own...))
	}
	for i, route := range limits {
		floor = max(floor, route.Limit.floorInAnyOrder(shared[i]))
	}
	return floor
}

// floorInAnyOrder bounds the finish of calls whose order the client may choose.
// Under a rate the best order is the longest first. Under a cap the best case is
// that no place is ever idle.
func (l Limit) floorInAnyOrder(latencies []time.Duration) (floor time.Duration) {
	if l.Concurrent > 0 {
		for _, latency := range latencies {
			floor += latency
		}
		floor /= time.Duration(l.Concurrent)
	}
	slices.Sort(latencies)
	slices.Reverse(latencies)
	l.Concurrent = 0
	return max(floor, earliestFinish(latencies, l))
}

// earliestFinish starts each call, in order, as soon as all the limits allow.
func earliestFinish(latencies []time.Duration, limits ...Limit) (finish time.Duration) {
	places := len(latencies)
	rates := make([]*limiter, len(limits))
	for i, limit := range limits {
		if rates[i] = newLimiter(limit.withoutRival(), 0); limit.Concurrent > 0 {
			places = min(places, limit.Concurrent)
		}
	}
	var (
		now  time.Duration
		ends []time.Duration // of the calls that hold a place, sorted
	)
	for _, latency := range latencies {
		if len(ends) == places {
			now, ends = max(now, ends[0]), ends[1:]
		}
		for wait := longestWait(rates, now); wait > 0; wait = longestWait(rates, now) {
			now += wait
		}
		for _, l := range rates {
			l.count(now)
		}
		at, _ := slices.BinarySearch(ends, now+latency+1) // after its equals, which spares moving them
		ends, finish = slices.Insert(ends, at, now+latency), max(finish, now+latency)
	}
	return finish
}

// longestWait returns the time until every rate admits a call, or until one of
// them changes, if that is sooner.
func longestWait(rates []*limiter, now time.Duration) (wait time.Duration) {
	for _, l := range rates {
		l.advance(now)
		wait = max(wait, l.wait(now))
	}
	for _, l := range rates {
		for _, change := range l.Changes {
			if change.After > now {
				wait = min(wait, change.After-now)
			}
		}
	}
	return wait
}

// withoutRival returns the part of the limit that the rival leaves. One that
// asks for the whole limit cannot be given it, and is ignored.
func (l Limit) withoutRival() Limit {
	left := func(rate float64) float64 {
		if rate > l.Rival {
			return rate - l.Rival
		}
		return rate
	}
	rest := l
	rest.Rate, rest.Rival, rest.Changes = left(l.Rate), 0, nil
	for _, change := range l.Changes {
		rest.Changes = append(rest.Changes, Change{change.After, left(change.Rate)})
	}
	return rest
}
