// Package test holds the actor-level, end-to-end and chaos tests, which use only
// Sluice's public API and run in virtual time.
package test
