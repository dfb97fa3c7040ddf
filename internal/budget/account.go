package budget

const (
	// allowance is the retries that an Account affords before it has any first tries
	// to show: enough for one request to back off for minutes, and a few to use all
	// their attempts.
	allowance = 30
	// memory is the first tries after which an Account halves its counts, so that a
	// long calm does not pay for a storm.
	memory = 4096
	// BrokenAfter this many failures, a request looks broken. It is the least that
	// one request can show by itself.
	BrokenAfter = 3
)

// Account keeps retries in proportion to first tries, so that a client makes at most
// twice the calls that it would without them. The zero value has seen no call.
type Account struct {
	firstTries, retries int
	wasted              int // retries that failed, of requests that have not got through since
}

// Begin notes a call.
func (a *Account) Begin(retry bool) {
	if retry {
		a.retries++
	} else if a.firstTries++; a.firstTries == memory {
		*a = Account{a.firstTries / 2, a.retries / 2, a.wasted / 2}
	}
}

// Waste notes that a retry has failed.
func (a *Account) Waste() { a.wasted++ }

// Refund takes back that many calls of Waste, as their request has got through.
func (a *Account) Refund(retries int) { a.wasted = max(0, a.wasted-retries) }

// Affords reports whether a request that has failed so often, a retry included, may
// have another. Retries that fail may add half to the calls, and once all retries
// add three quarters, none goes to a request that looks broken.
func (a *Account) Affords(failures int) bool {
	return a.wasted <= max(allowance, a.firstTries/2) && (failures < BrokenAfter || a.retries <= max(allowance, a.firstTries*3/4))
}

// HasRoom reports whether one more retry leaves the calls well under twice the first
// tries.
func (a *Account) HasRoom() bool { return a.retries < a.firstTries*4/5 }
