package ibmexec

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/sluice-actors/sluice/ibmexec/internal/balancers"
	"github.com/sluice-actors/sluice/internal/wire"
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
	return typedWrite(ctx, c.balancers.Submit(ctx, req, c.routeOf(req)), func(r *wire.Reply) (*Pool, error) {
		pool, raw, err := decodeResource[Pool](r)
		if err == nil {
			pool.Raw = raw
		}
		return pool, err
	})
}

// AddPoolMember makes sure that the pool has a member with m's Target and Port,
// and returns it. One that is there already is left as it is. If the API says that
// it has failed, that is an error: remove it, and add it again.
func (c *Client) AddPoolMember(ctx context.Context, loadBalancerID, poolID string, m Member) *messages.Future[*Member] {
	return typedWrite(ctx, c.ensureMember(ctx, loadBalancerID, poolID, m, true), decodeMember)
}

var errMemberFailed = errors.New("ibmexec: the member is in the pool, but its provisioning has failed")

func decodeMember(r *wire.Reply) (*Member, error) {
	member, raw, err := decodeResource[struct {
		Member
		Status string `json:"provisioning_status"`
	}](r)
	if err != nil {
		return nil, err
	}
	if member.Status == "failed" {
		return nil, errMemberFailed
	}
	member.Raw = raw
	return &member.Member, nil
}

// RemovePoolMember makes sure that the pool has no member with m's Target and
// Port.
func (c *Client) RemovePoolMember(ctx context.Context, loadBalancerID, poolID string, m Member) *messages.Future[struct{}] {
	return typedWrite(ctx, c.ensureMember(ctx, loadBalancerID, poolID, m, false), decodeNothing)
}

func (c *Client) ensureMember(ctx context.Context, loadBalancerID, poolID string, m Member, present bool) *messages.Future[*wire.Reply] {
	if m.Target == (Target{}) || m.Port < 1 {
		return failed[*wire.Reply](errors.New("ibmexec: a Member needs a Target and a Port"))
	}
	member := balancers.Member{Target: balancers.Target(m.Target), Port: m.Port, Weight: m.Weight}.Prototype()
	body, err := marshalObject("member", member)
	if err != nil {
		return failed[*wire.Reply](err)
	}
	add, err := c.vpcRequest(http.MethodPost, poolPath+"/members", ids{"load_balancer": loadBalancerID, "pool": poolID}, nil, body)
	if err != nil {
		return failed[*wire.Reply](err)
	}
	return c.balancers.Ensure(ctx, add, c.routeOf(add), member, present)
}
