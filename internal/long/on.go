//go:build long

package long

// Enabled reports whether the build has the tag "long".
const Enabled = true
