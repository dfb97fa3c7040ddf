// Package noharm tests that one request's trouble does not become another's. It
// plays the same traffic against the same trouble, with a bare client and through
// Sluice, in virtual time and in memory.
package noharm
