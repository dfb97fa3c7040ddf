package creates

import (
	"net/http"
	"time"
)

// origin says whose create made an instance that a look-up found.
type origin int

const (
	originOurs      origin = iota
	originLikely           // ours, unless a better reading of the server's clock says no
	originOther            // it was there before, or is another call's
	originUnclear          // and will stay so
	originContested        // another POST for the name is under way
)

// Without a Date, the server's clock is taken to be within likelySkew of ours,
// and certainly within greatestSkew.
const likelySkew, greatestSkew = time.Second, 5 * time.Second

// clockReading ties the server's clock to ours: it showed date, in whole seconds,
// at some time between sent and received.
type clockReading struct {
	date           time.Time // zero if the response had none
	sent, received time.Time
}

func readClock(header http.Header, sent, received time.Time) clockReading {
	date, _ := http.ParseTime(header.Get("Date"))
	return clockReading{date, sent, received}
}

// createdBefore returns the end of the interval that a created_at stands for.
func createdBefore(createdAt string) (time.Time, bool) {
	created, err := time.Parse(time.RFC3339, createdAt)
	if created.Nanosecond() == 0 {
		return created.Add(time.Second), err == nil
	}
	return created.Add(time.Millisecond), err == nil
}

// originByAge compares the time before which an instance was created, on the
// server's clock, with when the POST was sent, on ours.
func (c clockReading) originByAge(created, posted time.Time) origin {
	if c.date.IsZero() {
		switch {
		case created.After(posted.Add(-likelySkew)):
			return originOurs
		case created.After(posted.Add(-greatestSkew)):
			return originUnclear
		}
		return originOther
	}
	// When the POST was sent, the server's clock was between these two.
	earliest, latest := c.date.Add(-c.received.Sub(posted)), c.date.Add(time.Second-c.sent.Sub(posted))
	clocksAgree := !posted.Before(earliest) && posted.Before(latest)
	switch {
	case !created.After(earliest):
		return originOther
	case !created.Before(latest), clocksAgree && created.After(posted):
		return originOurs
	}
	return originLikely
}

// bestNextReading returns how long after c the reading should be taken that can
// best overturn originLikely. If the instance is older than the POST, the
// server's clock will by then just have begun a new second.
func (c clockReading) bestNextReading(created, posted time.Time) time.Duration {
	const slack = 10 * time.Millisecond // for the next call to take longer than this one
	answeredBy := posted.Add(-time.Duration(created.Nanosecond()))
	wait := answeredBy.Sub(c.received) - c.received.Sub(c.sent) - slack
	return (wait%time.Second + time.Second) % time.Second
}
