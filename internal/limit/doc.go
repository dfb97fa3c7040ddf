// Package limit learns one limit of a server from the calls that it accepts
// and refuses. It has no goroutine, clock or callback: each step is handed the
// time.
package limit
