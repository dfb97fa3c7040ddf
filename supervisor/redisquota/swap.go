package redisquota

import (
	"crypto/rand"
	"fmt"
	"sync"

	"github.com/redis/go-redis/v9"
)

const (
	// A revision is the id of its writer, followed by random text.
	writerLen, revisionLen = 12, 24
	// maxWriters is how many writers a quota remembers. A repeated write is
	// recognised unless that many others have written since its first send.
	maxWriters = 512
)

// swap writes a state if the revision is still the one that was read, and then
// returns nothing. Otherwise, or given no arguments, it returns the revision,
// the state and the time. So a conflict costs one more call, not two.
//
// go-redis repeats a call whose reply was lost. The revision alone cannot tell
// such a repeat from a conflict once somebody else has written, so the field
// "writers" keeps the latest revision of each writer, the newest first.
var swap = redis.NewScript(fmt.Sprintf(`
local writerLen, revisionLen, maxWriters = %d, %d, %d
local stored = redis.call('HMGET', KEYS[1], 'revision', 'state', 'writers')
local revision, writers = stored[1] or '', stored[3] or ''
if #ARGV > 0 then
	local read, written, state, ttl = unpack(ARGV)
	if string.find(writers, written, 1, true) then
		return {}
	end
	if revision == read then
		local at = string.find(writers, string.sub(written, 1, writerLen), 1, true)
		if at then
			writers = string.sub(writers, 1, at - 1) .. string.sub(writers, at + revisionLen)
		end
		writers = string.sub(written .. writers, 1, maxWriters * revisionLen)
		redis.call('HSET', KEYS[1], 'revision', written, 'state', state, 'writers', writers)
		redis.call('PEXPIRE', KEYS[1], ttl)
		return {}
	end
end
local time = redis.call('TIME')
return {revision, stored[2] or '', time[1], time[2]}
`, writerLen, revisionLen, maxWriters))

func newRevision(writer string) string { return writer + rand.Text()[:revisionLen-writerLen] }

// writers lends each running Update an id of its own. The ids are reused, so
// that a process takes up few of a quota's maxWriters places.
type writers struct {
	mu   sync.Mutex
	idle []string
}

func (w *writers) get() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	last := len(w.idle) - 1
	if last < 0 {
		return rand.Text()[:writerLen]
	}
	id := w.idle[last]
	w.idle = w.idle[:last]
	return id
}

func (w *writers) put(id string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.idle = append(w.idle, id)
}
