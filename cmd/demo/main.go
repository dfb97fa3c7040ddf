// Demo floods a simulated, rate-limited IBM Cloud on loopback, with and without
// Sluice, and shows what happened. It needs no account.
//
//	demo [flood]   run a flood three ways, and print one table
//	demo sim       serve the simulator alone
//	demo soak      run Sluice under chaos for a long time
//
// It exits with 1 if Sluice lost a request, 2 on a bad command line, and 130 if
// it was interrupted.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
)

var (
	errLost        = errors.New("sluice lost requests")
	errInterrupted = errors.New("interrupted")
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process
	os.Exit(execute(ctx, loopback, os.Args[1:], os.Stdout, os.Stderr))
}

// execute runs a command line, and returns the exit status.
func execute(ctx context.Context, network network, args []string, stdout, stderr io.Writer) int {
	root := floodCommand(network)
	root.Use, root.SilenceErrors, root.SilenceUsage, root.DisableSuggestions = "demo", true, true, true
	root.CompletionOptions.DisableDefaultCmd = true
	root.AddCommand(floodCommand(network), simCommand(), soakCommand(network))
	root.SetArgs(append([]string{}, args...))
	root.SetOut(stdout)
	root.SetErr(stderr)

	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	_, _ = fmt.Fprintln(stderr, "demo:", strings.Join(strings.Fields(err.Error()), " "))
	switch {
	case errors.Is(err, errInterrupted):
		return 130
	case errors.Is(err, errLost):
		return 1
	}
	return 2
}
