package supervisor

import (
	"context"
	"time"
)

// Store keeps the state of quotas that several processes share. It only stores:
// the learning and the sharing out are done here, the same way as in one
// process. Package redisquota has one on Redis.
type Store interface {
	// Update atomically replaces the state of the named quota with what change
	// makes of it. The state is nil if there is none, and now is the store's
	// clock. After a conflict change may be called again, and then only its last
	// result counts. Update should return soon after ctx ends.
	Update(ctx context.Context, quota string, change func(state []byte, now time.Time) ([]byte, error)) error
}

// storeKey returns the name in a Store of one of a quota's limits. The quota's
// own has the name "". No sensible quota has a NUL in its name, so none is taken
// for a limit of another.
func storeKey(quota, limitName string) string {
	if limitName == "" {
		return quota
	}
	return quota + "\x00" + limitName
}
