package limit

// Kind is the sort of limit that explains a server's refusals.
type Kind int

// The kinds of limit.
const (
	None        Kind = iota // no limit has been met
	Rate                    // on calls a second
	Concurrency             // on calls in flight
	Announced               // the server says what is left
	Noise                   // some calls are refused at any pace
)

// Belief is what a Schedule makes of its limit. It is comparable.
type Belief struct {
	Kind Kind
	// Pace is the calls a second that are allowed at present, or 0 for no bound.
	Pace float64
	// Rate is the limit in calls a second, Burst the calls that it takes at once
	// after a quiet spell, and Concurrency its cap on calls in flight. Each is 0
	// if it is not known.
	Rate               float64
	Burst, Concurrency int
	// Overloaded is set while a 503 is taken for a refusal, and not for a fault.
	Overloaded bool
}
