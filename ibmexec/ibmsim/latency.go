package ibmsim

import (
	"hash/crc32"
	"math"
	"math/rand/v2"
	"time"
)

// latencies is the series of one operation's latencies. The nth call admitted
// gets the nth of them, whatever else the client does, so Floor can know them.
type latencies struct {
	base           time.Duration
	jitter, spread float64
	random         *rand.Rand
}

func (c Config) latenciesOf(operation string) *latencies {
	base, own := c.Latencies[operation]
	if !own {
		base = c.Latency
	}
	stream := uint64(crc32.ChecksumIEEE([]byte(operation)))
	return &latencies{base, c.Jitter, c.Spread, rand.New(rand.NewPCG(c.Seed, stream))}
}

func (l *latencies) next() time.Duration {
	d := jitter(l.base, l.jitter, l.random)
	if l.spread == 0 {
		return d
	}
	return seconds(d.Seconds() * math.Exp(l.spread*(l.random.NormFloat64()-l.spread/2)))
}

// jitter stretches d by a random fraction up to most.
func jitter(d time.Duration, most float64, random *rand.Rand) time.Duration {
	if most == 0 {
		return d
	}
	return seconds(d.Seconds() * (1 + most*random.Float64()))
}
