package redisquota_test

import (
	"os/exec"
	"syscall"
)

// endWithTests kills cmd even if the tests crash or time out, when no cleanup runs.
func endWithTests(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}
