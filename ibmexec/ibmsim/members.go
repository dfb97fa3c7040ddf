package ibmsim

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
)

// maxMembers is IBM's quota for one pool.
const maxMembers = 50

// Member is a member of a load balancer pool in the simulator.
type Member struct {
	ID string
	// Target is an id, an address or a domain name.
	Target       string
	Port, Weight int
}

// Members returns the members of a pool, or nil if there is no such pool.
func (s *Sim) Members(loadBalancerID, poolID string) []Member {
	s.mu.Lock()
	defer s.mu.Unlock()
	lb := s.balancers[loadBalancerID]
	if lb == nil || lb.pool(poolID) == nil {
		return nil
	}
	all := []Member{}
	for _, m := range lb.pool(poolID).members {
		all = append(all, Member{m.ID, m.Target.String(), m.Port, *m.Weight})
	}
	return all
}

// FailTarget gives the provisioning_status "failed" to each member, present or
// future, whose target is this id, address or domain name.
func (s *Sim) FailTarget(target string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failedTargets[target] = true
}

type member struct {
	ID     string `json:"id"`
	Port   int    `json:"port"`
	Target target `json:"target"`
	Weight *int   `json:"weight"` // never written through
	Health string `json:"health"`
	Status string `json:"provisioning_status"`
}

type target struct {
	ID      string `json:"id,omitempty"`
	Address string `json:"address,omitempty"`
	FQDN    string `json:"fqdn,omitempty"`
}

func (t target) String() string { return cmp.Or(t.ID, t.Address, t.FQDN) }

func (m member) sameAs(other member) bool { return m.Target == other.Target && m.Port == other.Port }

// memberView returns m with the status that it has by now.
func (s *Sim) memberView(m member) member {
	if s.failedTargets[m.Target.String()] {
		m.Status = "failed"
	}
	return m
}

func (s *Sim) routeMembers() {
	const members = poolPath + "/members"
	s.route("GET "+members, "list_load_balancer_pool_members", s.withPool(s.listMembers))
	s.route("POST "+members, "create_load_balancer_pool_member", s.withLock(s.createMember))
	s.route("PUT "+members, "replace_load_balancer_pool_members", s.withLock(s.replaceMembers))
	s.route("GET "+members+"/{id}", "get_load_balancer_pool_member", s.withPool(withMember(func(p *pool, at int) answer {
		return reply(http.StatusOK, s.memberView(p.members[at]))
	})))
	s.route("DELETE "+members+"/{id}", "delete_load_balancer_pool_member", s.withLock(withMember(func(p *pool, at int) answer {
		p.members = slices.Delete(p.members, at, at+1)
		return answer{status: http.StatusAccepted}
	})))
}

func withMember(op func(p *pool, at int) answer) poolOperation {
	return func(c *call, _ *balancer, p *pool) answer {
		if at := slices.IndexFunc(p.members, func(m member) bool { return m.ID == c.PathValue("id") }); at >= 0 {
			return op(p, at)
		}
		return notFound("member_not_found", "Member")
	}
}

func (s *Sim) listMembers(_ *call, _ *balancer, p *pool) answer {
	all := make([]member, len(p.members))
	for i, m := range p.members {
		all[i] = s.memberView(m)
	}
	return reply(http.StatusOK, map[string][]member{"members": all})
}

func (s *Sim) createMember(c *call, _ *balancer, p *pool) answer {
	var m member
	if json.Unmarshal(c.body, &m) != nil {
		return invalid("bad_field", "The body is not a member prototype")
	}
	if refusal, ok := s.checkMember(&m, p, p.members); !ok {
		return refusal
	}
	p.members = append(p.members, m)
	m.Status = "create_pending"
	return reply(http.StatusCreated, m)
}

func (s *Sim) replaceMembers(c *call, lb *balancer, p *pool) answer {
	var body struct {
		Members []member `json:"members"`
	}
	if json.Unmarshal(c.body, &body) != nil || body.Members == nil || len(body.Members) == 0 && s.cfg.ReplaceRefusesEmpty {
		return invalid("bad_field", "The body is not a list of member prototypes")
	}
	for i := range body.Members {
		m := &body.Members[i]
		if refusal, ok := s.checkMember(m, p, body.Members[:i]); !ok {
			return refusal
		}
		if at := slices.IndexFunc(p.members, m.sameAs); at >= 0 && !s.cfg.ReplaceRenumbers {
			m.ID = p.members[at].ID
		}
	}
	p.members = body.Members
	return s.listMembers(c, lb, p)
}

// checkMember validates a prototype that is to join others in p, and
// completes it. A member outlives its instance, so one that p has may stay.
func (s *Sim) checkMember(m *member, p *pool, others []member) (refusal answer, ok bool) {
	m.Weight = cmp.Or(m.Weight, new(50))
	switch {
	case m.Port < 1 || m.Port > 65535 || m.Target == target{} || *m.Weight < 0 || *m.Weight > 100:
		return invalid("validation_invalid_argument", "A member needs a target, a valid port and a valid weight"), false
	case slices.ContainsFunc(others, m.sameAs):
		return problem(s.cfg.DuplicateStatus, "member_duplicate_address_and_port", "The target and port are already in the pool"), false
	case s.checkTargets && m.Target.ID != "" && s.fleet.byID[m.Target.ID] == nil && !slices.ContainsFunc(p.members, m.sameAs):
		return problem(s.cfg.MissingStatus, "bad_field", fmt.Sprintf("The account has no instance %q", m.Target.ID)), false
	case len(others) >= maxMembers:
		return invalid("member_over_quota", "The pool is full"), false
	}
	m.ID, m.Health, m.Status = s.newID("member"), "unknown", "active"
	return answer{}, true
}
