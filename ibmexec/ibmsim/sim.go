// Package ibmsim simulates the parts of IBM Cloud that Sluice knows: IAM
// tokens, VPC instances, load balancer pools and catalog pricing, behind a
// rate limit. It follows IBM's published wire format, shares no code with the
// client, and makes an option of whatever IBM leaves unknown.
//
// A [Sim] is an [http.Handler] to serve on loopback. For tests in virtual
// time, [Sim.Transport] reaches it in memory. Under its address, IAM is at the
// root, the VPC API at /v1 and the catalog at /api/v1.
//
// The simulator starts no goroutine, and reads the clock only during a call.
package ibmsim

import (
	"compress/gzip"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"strings"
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
	tokens          map[string]time.Time // to expiry
	fleet           fleet
	balancers       map[string]*balancer
}

// Stats counts what the simulator has seen.
type Stats struct {
	// Calls counts VPC and catalog calls, refused or not.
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
		cfg:       cfg,
		mux:       http.NewServeMux(),
		limit:     newLimiter(cfg.Limit, cfg.Seed),
		iamLimit:  newLimiter(cfg.IAMLimit, cfg.Seed),
		random:    rand.New(rand.NewPCG(cfg.Seed, 2)),
		stats:     Stats{Served: map[string]int{}},
		tokens:    map[string]time.Time{},
		fleet:     newFleet(),
		balancers: map[string]*balancer{},
	}
	for i, route := range cfg.RouteLimits {
		l := newLimiter(route.Limit, cfg.Seed+1+uint64(i))
		l.name = route.Name
		s.routeLimits = append(s.routeLimits, l)
	}
	s.route("POST "+tokenPath, getToken, s.issueToken)
	s.route("GET /api/v1/{id}/pricing", "get_pricing", getPricing)
	s.routeInstances()
	s.routeBalancers()
	s.routeMembers()
	s.route("/", "", func(*call) answer { return notFound("not_found", "Path") })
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

// call is a request as an operation sees it.
type call struct {
	*http.Request
	body []byte
	now  time.Time
}

// operation carries out a call with Sim.mu held. Its answer shares no mutable
// state with the simulator, as it is encoded after the lock is released.
type operation func(*call) answer

// route is what the simulator keeps for one operation.
type route struct {
	name      string
	op        operation
	limits    []*limiter // the host's, then any of its own
	latencies *latencies
}

func (s *Sim) route(pattern, name string, op operation) {
	rt := &route{name: name, op: op, limits: s.limitsOf(name), latencies: s.cfg.latenciesOf(name)}
	if name != "" {
		s.operations = append(s.operations, name)
	}
	s.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) { s.serve(rt, w, r) })
}

func (s *Sim) serve(rt *route, w http.ResponseWriter, r *http.Request) {
	body, err := readBody(r)
	if err != nil {
		problem(http.StatusBadRequest, "bad_request", "The request body is unreadable").write(w, r)
		return
	}
	latency, refusal := s.admit(rt, w.Header())
	if refusal != nil {
		if sleep(r, latency) {
			refusal.write(w, r)
		}
		return
	}
	fault := s.pickFault(r)
	var a answer
	if fault.AfterEffect || !fault.replacesAnswer() {
		a = s.perform(rt.name, rt.op, &call{Request: r, body: body})
	}
	present := sleep(r, latency+fault.Delay)
	s.leave(rt) // before the answer, so that the client's next call finds the place free
	if present {
		fault.write(w, r, a)
	}
}

func (s *Sim) perform(name string, op operation, c *call) answer {
	s.mu.Lock()
	defer s.mu.Unlock()
	c.now = time.Now()
	if strings.HasPrefix(c.URL.Path, "/v1/") {
		if refusal, ok := s.checkToken(c); !ok {
			return refusal
		}
		if refusal, ok := checkVersion(c); !ok {
			return refusal
		}
	}
	a := op(c)
	if a.status < http.StatusMultipleChoices {
		s.stats.Served[name]++
	}
	return a
}

func checkVersion(c *call) (refusal answer, ok bool) {
	query := c.URL.Query()
	version, err := time.Parse(time.DateOnly, query.Get("version"))
	switch {
	case !query.Has("version"):
		return invalid("missing_version", "The version parameter is required"), false
	case err != nil:
		return invalid("invalid_version", "The version must have the form YYYY-MM-DD"), false
	case version.After(c.now) && version.After(knownVersion):
		return invalid("invalid_version_range", "The version is in the future"), false
	case query.Get("generation") != "2":
		return invalid("missing_generation_parameter", "The generation parameter must be 2"), false
	}
	return answer{}, true
}

// knownVersion is never in the future, although virtual time starts in 2000.
var knownVersion = time.Date(2026, time.August, 18, 0, 0, 0, 0, time.UTC)

// newID must be called with s.mu held.
func (s *Sim) newID(prefix string) string {
	s.serial++
	return fmt.Sprintf("%s-%d", prefix, s.serial)
}

// sleep reports whether the client is still there after d.
func sleep(r *http.Request, d time.Duration) bool {
	if d <= 0 {
		return true
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-r.Context().Done():
		return false
	}
}

func readBody(r *http.Request) ([]byte, error) {
	const maxBody = 16 << 20
	var body io.Reader = r.Body
	if r.Header.Get("Content-Encoding") == "gzip" {
		unzipped, err := gzip.NewReader(body)
		if err != nil {
			return nil, err
		}
		body = unzipped
	}
	return io.ReadAll(io.LimitReader(body, maxBody))
}
