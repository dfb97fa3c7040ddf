package ibmsim

import (
	"net/http"
	"time"
)

// Fault is something that goes wrong with one call. The zero value is none.
type Fault struct {
	// Delay is added to the call's latency.
	Delay time.Duration
	// Status replaces the answer. A 502 or 504 is a gateway's HTML page.
	Status int
	// Drop resets the connection instead of answering.
	Drop bool
	// AfterEffect carries out the call before Status or Drop hides the answer.
	AfterEffect bool
	// Truncate carries out the call and cuts off the body of its answer.
	Truncate bool
}

// Chaos is a seeded supply of faults for all calls but IAM's.
type Chaos struct {
	// Rate is the fraction of calls that meet a latency spike, a reset
	// connection, a cut-off body, or a 500, 502 or 504 before or after they
	// took effect.
	Rate float64
	// Period repeats a series of incidents: after 10% of it every token
	// expires, after 20% three calls in a row get a 503, and from 30% to 35%
	// all do. 0 means no incidents.
	Period time.Duration
}

func (f Fault) replacesAnswer() bool { return f.Status != 0 || f.Drop }

func (f Fault) write(w http.ResponseWriter, r *http.Request, a answer) {
	switch {
	case f.Drop:
		panic(http.ErrAbortHandler)
	case f.Status == http.StatusBadGateway || f.Status == http.StatusGatewayTimeout:
		gatewayPage(f.Status).write(w, r)
	case f.Status != 0:
		problem(f.Status, "simulated_fault", http.StatusText(f.Status)).write(w, r)
	case f.Truncate:
		body := a.writeHeader(w, r)
		_, _ = w.Write(body[:len(body)/2])
		_ = http.NewResponseController(w).Flush()
		panic(http.ErrAbortHandler)
	default:
		a.write(w, r)
	}
}

func (s *Sim) pickFault(r *http.Request) Fault {
	var fault Fault
	if s.cfg.Fault != nil {
		fault = s.cfg.Fault(r)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if fault == (Fault{}) && r.URL.Path != tokenPath {
		fault = s.chaos(s.now().Sub(s.started))
	}
	if fault != (Fault{}) {
		s.stats.Faults++
	}
	return fault
}

// incidents remembers how far the series of Chaos.Period has come.
type incidents struct {
	expiries, bursts time.Duration // the number of periods that had theirs
	burstLeft        int
}

func (s *Sim) chaos(elapsed time.Duration) Fault {
	if s.unavailable(elapsed) {
		return Fault{Status: http.StatusServiceUnavailable}
	}
	if s.cfg.Chaos.Rate == 0 || s.random.Float64() >= s.cfg.Chaos.Rate {
		return Fault{}
	}
	after := s.random.IntN(2) == 0
	faults := [...]Fault{
		{Delay: time.Second + 10*s.cfg.Latency},
		{Truncate: true},
		{Drop: true, AfterEffect: after},
		{Status: http.StatusInternalServerError, AfterEffect: after},
		{Status: http.StatusBadGateway, AfterEffect: after},
		{Status: http.StatusGatewayTimeout, AfterEffect: after},
	}
	return faults[s.random.IntN(len(faults))]
}

// unavailable plays the incidents that are due, and reports whether one of
// them takes this call.
func (s *Sim) unavailable(elapsed time.Duration) bool {
	period := s.cfg.Chaos.Period
	if period == 0 {
		return false
	}
	round, phase := elapsed/period, float64(elapsed%period)/float64(period)
	if phase >= 0.1 && s.incidents.expiries <= round {
		s.incidents.expiries = round + 1
		clear(s.tokens)
	}
	if phase >= 0.2 && s.incidents.bursts <= round {
		s.incidents.bursts, s.incidents.burstLeft = round+1, 3
	}
	if s.incidents.burstLeft > 0 {
		s.incidents.burstLeft--
		return true
	}
	return phase >= 0.3 && phase < 0.35
}
