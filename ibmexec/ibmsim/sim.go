// Package ibmsim simulates the parts of IBM Cloud that Sluice knows: IAM
// tokens, VPC instances and all that a create names, load balancer pools,
// resource groups, tags and catalog pricing, behind the limits that real servers
// have. It follows IBM's published wire format, shares no code with the client,
// and makes an option of whatever IBM leaves unknown. Any other path gets a 501
// that names it, since a client may take a 404 to mean that something is gone.
//
// A [Sim] is an [http.Handler] to serve on loopback. For tests in virtual
// time, [Sim.Transport] reaches it in memory. Under its address, IAM is at the
// root, as are Resource Manager and Global Tagging; the VPC API is at /v1 and
// the catalog at /api/v1.
//
// The simulator starts no goroutine, and reads the clock only during a call.
package ibmsim

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"sync"
	"time"
)

// Sim is one simulated cloud. It is safe for concurrent use.
type Sim struct {
	cfg        Config
	mux        *http.ServeMux
	operations []string // the names of those in mux

	mu              sync.Mutex
	started         time.Time // the first call after which limits count
	limit, iamLimit *limiter
	routeLimits     []*limiter // one for each of cfg.RouteLimits
	random          *rand.Rand
	serial          int
	stats           Stats
	incidents       incidents
	tokens          map[string]grant
	inventory       *inventory
	checkTargets    bool // a test has said what exists
	failedTargets   map[string]bool
	fleet           fleet
	balancers       map[string]*balancer
}

// Stats counts what the simulator has seen.
type Stats struct {
	// Calls counts all calls but IAM's, refused or not.
	Calls int
	// Throttled counts those that a limit refused, with whatever status.
	Throttled int
	// TokenCalls counts requests to IAM.
	TokenCalls int
	// Conflicts counts writes refused because a load balancer was locked.
	Conflicts int
	// Faults counts the calls given a Fault.
	Faults int
	// Duplicates counts effects that happened twice: instances made from the
	// same request body as one that still exists.
	Duplicates int
	// NameClashes counts creates refused because their name was taken.
	NameClashes int
	// Served counts the calls that succeeded, by IBM's name for the
	// operation, such as "create_instance" or "get_pricing".
	Served map[string]int
}

// New returns an empty cloud, or an error that names the bad field of cfg.
func New(cfg Config) (*Sim, error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	s := &Sim{
		cfg:           cfg,
		mux:           http.NewServeMux(),
		limit:         newLimiter(cfg.Limit, cfg.Seed),
		iamLimit:      newLimiter(cfg.IAMLimit, cfg.Seed),
		random:        rand.New(rand.NewPCG(cfg.Seed, 2)),
		stats:         Stats{Served: map[string]int{}},
		tokens:        map[string]grant{},
		inventory:     newInventory(Account{}),
		failedTargets: map[string]bool{},
		fleet:         newFleet(),
		balancers:     map[string]*balancer{},
	}
	for i, route := range cfg.RouteLimits {
		l := newLimiter(route.Limit, cfg.Seed+1+uint64(i))
		l.name = route.Name
		s.routeLimits = append(s.routeLimits, l)
	}
	s.route("POST "+tokenPath, getToken, s.issueToken)
	s.route("GET /api/v1/{id}/pricing", "get_pricing", getPricing)
	s.route("GET /api/v1/{$}", "list_catalog_entries", s.listCatalogEntries)
	s.routePlatform()
	s.routeLookUps()
	s.routeInstances()
	s.routeBalancers()
	s.routeMembers()
	s.route("/", "", notImplemented)
	if err := cfg.checkOperations(s.operations); err != nil {
		return nil, err
	}
	return s, nil
}

// Stats returns the counts so far.
func (s *Sim) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	stats := s.stats
	stats.Served = maps.Clone(stats.Served)
	return stats
}

// ServeHTTP answers one call to any of the simulated APIs.
func (s *Sim) ServeHTTP(w http.ResponseWriter, r *http.Request) { s.mux.ServeHTTP(w, r) }

// now reads the simulator's clock.
func (s *Sim) now() time.Time { return time.Now().Add(s.cfg.ClockSkew) }

// newID must be called with s.mu held.
func (s *Sim) newID(prefix string) string {
	s.serial++
	return fmt.Sprintf("%s-%d", prefix, s.serial)
}
