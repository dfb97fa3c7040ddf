package creates

import (
	"testing"
	"time"
)

// judge plays the look-ups for an instance that was created that long after the
// POST was sent, by a server whose clock is ahead by skew.
func judge(posted time.Time, after, skew, latency time.Duration) origin {
	created, _ := createdBefore(posted.Add(after + skew).Format(time.RFC3339))
	read := func(sent time.Time) clockReading {
		return clockReading{sent.Add(latency/2 + skew).Truncate(time.Second), sent, sent.Add(latency)}
	}
	first := read(posted.Add(777 * time.Millisecond))
	if verdict := first.originByAge(created, posted); verdict != originLikely {
		return verdict
	}
	return read(first.received.Add(first.bestNextReading(created, posted))).originByAge(created, posted)
}

func TestAgeTellsOurInstanceFromAnOlderOneWhateverTheSkew(t *testing.T) {
	const ms = time.Millisecond
	for _, skew := range []time.Duration{0, -300 * ms, -999 * ms, -1500 * ms, 1500 * ms, -time.Hour, time.Hour} {
		for _, latency := range []time.Duration{0, 150 * ms} {
			for phase := time.Duration(0); phase < time.Second; phase += 20 * ms {
				posted := time.Unix(1_800_000_000, 0).Add(phase)
				if got := judge(posted, latency/2, skew, latency); got != originOurs && got != originLikely {
					t.Errorf("skew %v, latency %v, phase %v: our own instance is judged %d", skew, latency, phase, got)
				}
				if got := judge(posted, -1020*ms-latency, skew, latency); got != originOther {
					t.Errorf("skew %v, latency %v, phase %v: an older instance is judged %d", skew, latency, phase, got)
				}
			}
		}
	}
}

func TestAgeWithoutADateAllowsForSomeSkew(t *testing.T) {
	posted := time.Unix(1_800_000_000, 0)
	for before, want := range map[time.Duration]origin{300 * time.Millisecond: originOurs, 3 * time.Second: originUnclear, time.Minute: originOther} {
		if got := (clockReading{}).originByAge(posted.Add(-before), posted); got != want {
			t.Errorf("created %v before the POST: got %d, want %d", before, got, want)
		}
	}
}
