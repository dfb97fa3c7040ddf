package ibmsim

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// Call is what Config.Observe is told of a call.
type Call struct {
	// Operation is named as in Stats.Served, or is "" for an unknown path.
	Operation string
	Method    string
	// URI is the path and the query.
	URI string
	// Identity is the name in Config.Identities of the API key behind the call's
	// token, or of the key that a token request sent. It is "" if there is none.
	Identity string
	// Status is 0 if the connection was reset, or the client left.
	Status int
}

// call is a request as an operation sees it.
type call struct {
	*http.Request
	body  []byte
	query url.Values
	now   time.Time
}

// asks reports whether a list's filter, if c has it, lets value through.
func (c *call) asks(filter, value string) bool { return allows(c.query.Get(filter), value) }

func allows(wanted, value string) bool { return wanted == "" || wanted == value }

// link returns the href of a resource.
func (c *call) link(collection, id string) string {
	return "http://" + c.Host + collection + "/" + url.PathEscape(id)
}

func (c *call) isMergePatch() bool {
	return c.Header.Get("Content-Type") == "application/merge-patch+json"
}

var notMergePatch = problem(http.StatusUnsupportedMediaType, "unsupported_media_type", "A patch must be a JSON merge patch")

// operation carries out a call with Sim.mu held. Its answer shares no mutable
// state with the simulator, as it is encoded after the lock is released.
type operation func(*call) answer

// route is what the simulator keeps for one operation.
type route struct {
	name      string
	op        operation
	limits    []*limiter // the host's, then any of its own
	latencies *latencies

	needsToken, needsVersion bool
}

func (s *Sim) route(pattern, name string, op operation) {
	rt := &route{name: name, op: op, limits: s.limitsOf(name), latencies: s.cfg.latenciesOf(name)}
	// IAM and the catalog, which need no token, are the APIs whose paths start otherwise.
	rt.needsToken, rt.needsVersion = strings.Contains(pattern, " /v"), strings.Contains(pattern, " /v1/")
	if name != "" {
		s.operations = append(s.operations, name)
	}
	s.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) { s.serve(rt, w, r) })
}

func (s *Sim) serve(rt *route, w http.ResponseWriter, r *http.Request) {
	body, err := readBody(r)
	if err != nil {
		invalid("bad_request", "The request body is unreadable").write(w, r)
		return
	}
	c := &call{Request: r, body: body, query: r.URL.Query()}
	seen := Call{Operation: rt.name, Method: r.Method, URI: r.URL.RequestURI()}
	if s.cfg.Observe != nil {
		seen.Identity = s.identify(rt, c)
	}
	a, fault, present := s.handle(rt, c, w.Header())
	if present && !fault.Drop {
		seen.Status = cmp.Or(fault.Status, a.status)
	}
	if s.cfg.Observe != nil {
		s.cfg.Observe(seen)
	}
	if present {
		w.Header().Set("Date", s.now().UTC().Format(http.TimeFormat))
		fault.write(w, r, a)
	}
}

// handle takes as long as the call does, and reports whether the client waited.
// It frees the call's place under a cap before the answer is written, so that
// the client's next call finds it free.
func (s *Sim) handle(rt *route, c *call, h http.Header) (a answer, fault Fault, present bool) {
	latency, refusal := s.admit(rt, h)
	if refusal != nil {
		return *refusal, Fault{}, sleep(c.Request, latency)
	}
	defer s.leave(rt)
	c.Request = c.WithContext(c.Context()) // a copy, as a handler may not change its request
	c.Body = io.NopCloser(bytes.NewReader(c.body))
	if fault = s.pickFault(c.Request); fault.AfterEffect || !fault.replacesAnswer() {
		a = s.perform(rt, c)
	}
	return a, fault, sleep(c.Request, latency+fault.Delay)
}

func (s *Sim) perform(rt *route, c *call) answer {
	s.mu.Lock()
	defer s.mu.Unlock()
	c.now = s.now()
	s.fleet.finishDeleting(c.now)
	if rt.needsToken {
		if refusal, ok := s.checkToken(c); !ok {
			return refusal
		}
	}
	if rt.needsVersion {
		if refusal, ok := checkVersion(c); !ok {
			return refusal
		}
	}
	a := rt.op(c)
	if a.status < http.StatusMultipleChoices {
		s.stats.Served[rt.name]++
	}
	return a
}

func notImplemented(c *call) answer {
	return problem(http.StatusNotImplemented, "not_implemented", fmt.Sprintf("The simulator does not implement %s %s", c.Method, c.URL.EscapedPath()))
}

func checkVersion(c *call) (refusal answer, ok bool) {
	query := c.query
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
