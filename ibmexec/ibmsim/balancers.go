package ibmsim

import (
	"encoding/json"
	"net/http"
	"slices"
	"time"
)

// AddLoadBalancer makes an active load balancer with empty pools, replacing
// any that has its id.
func (s *Sim) AddLoadBalancer(id string, poolIDs ...string) {
	lb := &balancer{id: id}
	for _, poolID := range poolIDs {
		lb.pools = append(lb.pools, &pool{ID: poolID, settings: settings{
			Name: poolID, Algorithm: "round_robin", Protocol: "tcp", ProxyProtocol: "disabled",
			HealthMonitor: healthMonitor{Delay: 10, MaxRetries: 2, Timeout: 3, Type: "tcp"},
		}})
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.balancers[id] = lb
}

// LockLoadBalancer puts a load balancer in update_pending for d, as a write by
// somebody else would. It reports whether the load balancer exists.
func (s *Sim) LockLoadBalancer(id string, d time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	lb := s.balancers[id]
	if lb != nil {
		lb.lockedUntil = s.now().Add(d)
	}
	return lb != nil
}

type balancer struct {
	id          string
	lockedUntil time.Time
	pools       []*pool
}

func (lb *balancer) status(now time.Time) string {
	if now.Before(lb.lockedUntil) {
		return "update_pending"
	}
	return "active"
}

func (lb *balancer) pool(id string) *pool {
	if at := slices.IndexFunc(lb.pools, func(p *pool) bool { return p.ID == id }); at >= 0 {
		return lb.pools[at]
	}
	return nil
}

type pool struct {
	ID string `json:"id"`
	settings
	Status     string      `json:"provisioning_status"`
	MemberRefs []reference `json:"members"`

	members []member
}

func (p *pool) view(status string) pool {
	v := pool{ID: p.ID, settings: p.settings, Status: status, MemberRefs: []reference{}}
	for _, m := range p.members {
		v.MemberRefs = append(v.MemberRefs, reference{ID: m.ID})
	}
	return v
}

const poolPath = "/v1/load_balancers/{lb}/pools/{pool}"

func (s *Sim) routeBalancers() {
	s.route("GET /v1/load_balancers/{lb}", "get_load_balancer", s.withBalancer(getBalancer))
	s.route("GET /v1/load_balancers/{lb}/pools", "list_load_balancer_pools", s.withBalancer(listPools))
	s.route("GET "+poolPath, "get_load_balancer_pool", s.withPool(func(c *call, lb *balancer, p *pool) answer {
		return reply(http.StatusOK, p.view(lb.status(c.now)))
	}))
	s.route("PATCH "+poolPath, "update_load_balancer_pool", s.withLock(patchPool))
}

type poolOperation func(*call, *balancer, *pool) answer

func (s *Sim) withBalancer(op func(*call, *balancer) answer) operation {
	return func(c *call) answer {
		if lb := s.balancers[c.PathValue("lb")]; lb != nil {
			return op(c, lb)
		}
		return notFound("load_balancer_not_found", "Load balancer")
	}
}

func (s *Sim) withPool(op poolOperation) operation {
	return s.withBalancer(func(c *call, lb *balancer) answer {
		if p := lb.pool(c.PathValue("pool")); p != nil {
			return op(c, lb, p)
		}
		return notFound("pool_not_found", "Pool")
	})
}

// withLock refuses a write while the whole load balancer is locked, and locks
// it after a write that succeeds.
func (s *Sim) withLock(op poolOperation) operation {
	return s.withPool(func(c *call, lb *balancer, p *pool) answer {
		if c.now.Before(lb.lockedUntil) {
			s.stats.Conflicts++
			code := "load_balancer_update_conflict"
			if s.cfg.DeleteConflict && c.Method == http.MethodDelete {
				code = "load_balancer_delete_conflict"
			}
			return problem(http.StatusConflict, code, "The load balancer cannot be updated because its status is UPDATE_PENDING")
		}
		a := op(c, lb, p)
		if a.status < http.StatusMultipleChoices {
			lb.lockedUntil = c.now.Add(s.cfg.LockTime)
		}
		return a
	})
}

func getBalancer(c *call, lb *balancer) answer {
	pools := []reference{}
	for _, p := range lb.pools {
		pools = append(pools, reference{ID: p.ID, Name: p.Name})
	}
	return reply(http.StatusOK, struct {
		reference
		Provisioning string      `json:"provisioning_status"`
		Operating    string      `json:"operating_status"`
		Pools        []reference `json:"pools"`
	}{reference{ID: lb.id, Name: lb.id}, lb.status(c.now), "online", pools})
}

func listPools(c *call, lb *balancer) answer {
	pools := []pool{}
	for _, p := range lb.pools {
		pools = append(pools, p.view(lb.status(c.now)))
	}
	return reply(http.StatusOK, map[string][]pool{"pools": pools})
}

func patchPool(c *call, _ *balancer, p *pool) answer {
	if !c.isMergePatch() {
		return notMergePatch
	}
	var patch map[string]json.RawMessage
	if err := json.Unmarshal(c.body, &patch); err != nil || patch == nil {
		return invalid("bad_field", "The body is not a pool patch")
	}
	patched, err := p.patched(patch)
	if err != nil {
		return invalid("validation_invalid_argument", err.Error())
	}
	p.settings = patched
	return reply(http.StatusOK, p.view("update_pending"))
}
