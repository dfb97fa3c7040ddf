package ibmexec

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/sluice-actors/sluice/messages"
)

// Pool is a load balancer's pool. Raw has every field that the API sent.
type Pool struct {
	ID        string          `json:"id"`
	Name      string          `json:"name"`
	Algorithm string          `json:"algorithm"`
	Protocol  string          `json:"protocol"`
	Raw       json.RawMessage `json:"-"`
}

// Member is a member of a pool, which its Target and Port identify.
type Member struct {
	// ID and Raw are set by the API, and ignored when adding or removing.
	ID     string `json:"id,omitempty"`
	Target Target `json:"target"`
	Port   int    `json:"port"`
	// Weight is only for weighted round robin. Nil leaves it to the API.
	Weight *int            `json:"weight,omitempty"`
	Raw    json.RawMessage `json:"-"`
}

// Target is where a member's traffic goes. Set one field.
type Target struct {
	// ID is that of an instance, a reserved IP or another load balancer.
	ID      string `json:"id,omitempty"`
	Address string `json:"address,omitempty"`
	FQDN    string `json:"fqdn,omitempty"`
}

// identity returns the one field by which a request names t.
func (t Target) identity() Target {
	switch {
	case t.ID != "":
		return Target{ID: t.ID}
	case t.Address != "":
		return Target{Address: t.Address}
	}
	return t
}

// names reports whether m, as in a request, means the existing member.
func (m Member) names(existing Member) bool {
	want, have := m.Target.identity(), existing.Target
	return m.Port == existing.Port &&
		(want == Target{ID: have.ID} || want == Target{Address: have.Address} || want == Target{FQDN: have.FQDN})
}

// prototype returns m as a request spells it.
func (m Member) prototype() Member {
	return Member{Target: m.Target.identity(), Port: m.Port, Weight: m.Weight}
}

const poolPath = "/load_balancers/{load_balancer}/pools/{pool}"

// UpdatePool applies a JSON merge patch to a pool, given as any value that
// encodes to one. Patches that queue up become one write where the result is
// the same, and their callers all get the pool as that write left it.
func (c *Client) UpdatePool(ctx context.Context, loadBalancerID, poolID string, patch any) *messages.Future[*Pool] {
	body, err := marshalObject("patch", patch)
	if err != nil {
		return failed[*Pool](err)
	}
	req, err := c.vpcRequest(http.MethodPatch, poolPath, ids{"load_balancer": loadBalancerID, "pool": poolID}, nil, body)
	if err != nil {
		return failed[*Pool](err)
	}
	return typed(ctx, c.poolWrites.Submit(ctx, newPoolWrite(req, c.routeOf(req))), func(r *reply) (*Pool, error) {
		pool, raw, err := decodeResource[Pool](r)
		if err == nil {
			pool.Raw = raw
		}
		return pool, err
	})
}

// AddPoolMember makes sure that the pool has a member with m's Target and Port,
// and returns it. One that is there already is left as it is.
func (c *Client) AddPoolMember(ctx context.Context, loadBalancerID, poolID string, m Member) *messages.Future[*Member] {
	return typed(ctx, c.changeMember(ctx, loadBalancerID, poolID, memberChange{member: m}), func(r *reply) (*Member, error) {
		member, raw, err := decodeResource[Member](r)
		if err == nil {
			member.Raw = raw
		}
		return member, err
	})
}

// RemovePoolMember makes sure that the pool has no member with m's Target and
// Port.
func (c *Client) RemovePoolMember(ctx context.Context, loadBalancerID, poolID string, m Member) *messages.Future[struct{}] {
	return typed(ctx, c.changeMember(ctx, loadBalancerID, poolID, memberChange{member: m, remove: true}), decodeNothing)
}

func (c *Client) changeMember(ctx context.Context, loadBalancerID, poolID string, change memberChange) *messages.Future[*reply] {
	change.member, change.idempotent = change.member.prototype(), true
	if change.member.Target == (Target{}) || change.member.Port < 1 {
		return failed[*reply](errors.New("ibmexec: a Member needs a Target and a Port"))
	}
	body, err := marshalObject("member", change.member)
	if err != nil {
		return failed[*reply](err)
	}
	// A removal only borrows this request's address: its id is not known yet.
	req, err := c.vpcRequest(http.MethodPost, poolPath+"/members", ids{"load_balancer": loadBalancerID, "pool": poolID}, nil, body)
	if err != nil {
		return failed[*reply](err)
	}
	w := newPoolWrite(req, c.routeOf(req))
	w.change = &change
	return c.poolWrites.Submit(ctx, w)
}
