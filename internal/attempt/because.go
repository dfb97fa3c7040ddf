package attempt

import "fmt"

// Because returns an error that matches both the reason for ending a request
// and the cause that led to it. Its text is put together when it is asked for,
// so that making one runs no Error method of the user's.
func Because(reason, cause error) error { return &because{reason, cause} }

type because struct{ reason, cause error }

func (e *because) Error() string { return fmt.Sprintf("%v: %v", e.reason, e.cause) }

// Unwrap puts the cause first, for errors.As to find the request's own.
func (e *because) Unwrap() []error { return []error{e.cause, e.reason} }
