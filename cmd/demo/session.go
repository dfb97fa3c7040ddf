package main

import (
	"context"
	"slices"
	"strings"

	"github.com/sluice-actors/sluice/ibmexec"
)

// session holds what a command has to release at its end.
type session struct {
	network  network
	cleanups []func()
}

func (s *session) atEnd(cleanup func()) { s.cleanups = append(s.cleanups, cleanup) }

func (s *session) drainAtEnd(sender sender) {
	s.atEnd(func() {
		ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
		defer cancel()
		sender.drain(ctx)
	})
}

func (s *session) end() {
	for _, cleanup := range slices.Backward(s.cleanups) {
		cleanup()
	}
}

// connect gives r the strategy of its name, and a simulator of its own unless
// url is set.
func (r *run) connect(s *session, cfg cloud, url string, setup sluiceSetup) (strategy strategy, err error) {
	e := &endpoint{url: strings.TrimSuffix(url, "/")}
	if url != "" {
		e.transport = loopbackTransport(s)
	} else {
		if r.sim, err = newSim(cfg); err != nil {
			return nil, err
		}
		if e.url, e.transport, err = s.network(s, r.sim); err != nil {
			return nil, err
		}
		r.cfg = &cfg.Config
	}
	auth, err := e.signIn()
	if err != nil {
		return nil, err
	}
	if r.name == "sluice" {
		strategy, err = newSluiced(ibmexec.Config{Authenticator: auth, VPCURL: e.vpcURL(), CatalogURL: e.catalogURL(), Base: e}, setup)
	} else {
		strategy, err = newBaseline(e, auth, r.name == "windowed")
	}
	if err != nil {
		return nil, err
	}
	r.endpoint, r.sender = e, strategy
	s.drainAtEnd(strategy)
	return strategy, nil
}
