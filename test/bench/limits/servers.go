package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// A proxy is a real server that enforces a limit in front of a backend.
type proxy struct {
	program, debianPackage string
	// args name the configuration file, "config", in the working directory.
	args []string
	// config has the places {listen} and {backend} for their addresses.
	config string
}

// nginx runs as one process, so that killing it leaves no worker behind.
func nginx(zone, limit string) proxy {
	return proxy{"nginx", "nginx-light", []string{"-p", ".", "-c", "config", "-e", "stderr"}, `
daemon off;
master_process off;
pid nginx.pid;
error_log stderr crit;
events { worker_connections 1000; }
http {
	access_log off;
	client_body_temp_path body;
	proxy_temp_path proxy;
	fastcgi_temp_path fastcgi;
	uwsgi_temp_path uwsgi;
	scgi_temp_path scgi;
	upstream backend { server {backend}; keepalive 100; }
	` + zone + `;
	server {
		listen {listen};
		location / {
			` + limit + `;
			proxy_pass http://backend;
			proxy_http_version 1.1;
			proxy_set_header Connection "";
		}
	}
}
`}
}

// haproxy counts each client's calls, refused ones too, in a sliding second.
func haproxy(perSecond int) proxy {
	return proxy{"haproxy", "haproxy", []string{"-db", "-f", "config"}, fmt.Sprintf(`
global
	maxconn 400
	nbthread 1
defaults
	mode http
	timeout connect 10s
	timeout client 60s
	timeout server 60s
listen limited
	bind {listen}
	stick-table type ip size 10 expire 60s store http_req_rate(1s)
	http-request track-sc0 src
	http-request deny deny_status 429 if { sc_http_req_rate(0) gt %d }
	server backend {backend}
`, perSecond)}
}

// find looks in /usr/sbin too, which Debian leaves out of a user's PATH.
func (p proxy) find() (string, error) {
	for _, name := range []string{p.program, filepath.Join("/usr/sbin", p.program)} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("%s is not installed: install Debian's %s, or pass -on simulator", p.program, p.debianPackage)
}

// start runs the proxy in dir, and returns once it listens on loopback. It runs
// until ctx ends or stop is called.
func (p proxy) start(ctx context.Context, dir, backend string) (address string, stop func(), err error) {
	path, err := p.find()
	if err != nil {
		return "", nil, err
	}
	if address, err = freeAddress(); err != nil {
		return "", nil, err
	}
	config := strings.NewReplacer("{listen}", address, "{backend}", backend).Replace(p.config)
	if err := os.WriteFile(filepath.Join(dir, "config"), []byte(config), 0o600); err != nil {
		return "", nil, err
	}

	var output bytes.Buffer
	ctx, kill := context.WithCancelCause(ctx)
	cmd := exec.CommandContext(ctx, path, p.args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, &output, &output
	exited := make(chan struct{})
	go func() {
		defer close(exited)
		kill(errors.Join(errors.New("it exited"), cmd.Run()))
	}()
	stop = func() {
		kill(nil)
		<-exited
	}
	if err := awaitListener(ctx, address); err != nil {
		stop()
		return "", nil, fmt.Errorf("%s did not start: %w\n%s", p.program, err, &output)
	}
	return address, stop, nil
}

func freeAddress() (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return listener.Addr().String(), listener.Close()
}

// awaitListener sends no request, and so spends nothing of the limit.
func awaitListener(ctx context.Context, address string) error {
	const patience, interval = 30 * time.Second, 20 * time.Millisecond
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for {
		if conn, err := new(net.Dialer).DialContext(ctx, "tcp", address); err == nil {
			return conn.Close()
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(interval):
		}
	}
}
