// Package long tells tests whether to run their long sweeps, which the build
// tag "long" turns on:
//
//	go test -race -tags long ./...
package long

// Pick returns the size of a test: quick by default, and thorough with the tag.
func Pick[T any](quick, thorough T) T {
	if Enabled {
		return thorough
	}
	return quick
}

// Only skips a test unless the tag is set.
func Only(t interface{ SkipNow() }) {
	if !Enabled {
		t.SkipNow()
	}
}
