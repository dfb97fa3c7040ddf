// Package clients drives real SDKs through httpexec, against servers on
// loopback that refuse in each API's own way. It is a module of its own, so that
// the SDKs never become dependencies of Sluice.
//
//	go test -C test/clients -v
//
// The servers are written from the APIs' documentation and the SDKs' sources.
// Their limits are scaled so that a flood takes about ten seconds.
package clients
