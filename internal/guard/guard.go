// Package guard runs users' functions so that their crashes become errors.
package guard

import (
	"runtime/debug"

	"github.com/sluice-actors/sluice/messages"
)

// Run calls fn, and then crashed if fn did not return. A panic ends there.
// runtime.Goexit cannot be stopped: Run then does not return either.
func Run(fn func(), crashed func(*messages.PanicError)) {
	returned := false
	defer func() {
		if !returned {
			crashed(&messages.PanicError{Value: recover(), Stack: debug.Stack()})
		}
	}()
	fn()
	returned = true
}
