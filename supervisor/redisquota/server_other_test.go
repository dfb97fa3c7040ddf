//go:build !linux

package redisquota_test

import "os/exec"

// endWithTests does nothing: only Linux can tie a child's life to its parent's.
func endWithTests(*exec.Cmd) {}
