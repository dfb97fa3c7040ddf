package main

import (
	"cmp"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"
)

func simCommand() *cobra.Command {
	var (
		flags simFlags
		addr  string
	)
	cmd := &cobra.Command{
		Use:   "sim",
		Short: "Serve the simulator alone, and print its URL",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := flags.config()
			if err != nil {
				return err
			}
			sim, err := newSim(cfg)
			if err != nil {
				return err
			}
			url, stop, err := serve(addr, sim)
			if err != nil {
				return fmt.Errorf("--addr: %w", err)
			}
			defer stop()
			out := cmd.OutOrStdout()
			_, _ = fmt.Fprintln(out, url)
			<-cmd.Context().Done()
			stats := sim.Stats()
			_, _ = fmt.Fprintf(out, "%d calls, %d throttled, %d instances, %d duplicates\n", stats.Calls, stats.Throttled, len(sim.Instances()), stats.Duplicates)
			return nil
		},
	}
	flags.register(cmd.Flags(), defaultLimit)
	cmd.Flags().StringVar(&addr, "addr", "127.0.0.1:0", "where to listen; without a host, on loopback")
	return cmd
}

// serve listens on addr, whose host defaults to loopback.
func serve(addr string, handler http.Handler) (url string, stop func(), err error) {
	if !strings.Contains(addr, ":") {
		addr = ":" + addr
	}
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		return "", nil, err
	}
	listener, err := net.Listen("tcp", net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port))
	if err != nil {
		return "", nil, err
	}
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second, ErrorLog: log.New(io.Discard, "", 0)}
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(listener) }) // it ends with an error when closed
	return "http://" + listener.Addr().String(), func() { _ = server.Close(); serving.Wait() }, nil
}
