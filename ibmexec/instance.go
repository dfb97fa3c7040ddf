package ibmexec

import (
	"context"
	"encoding/json"
	"errors"
	"iter"
	"net/http"
	"net/url"
	"time"

	"github.com/sluice-actors/sluice/ibmexec/internal/deletes"
	"github.com/sluice-actors/sluice/ibmexec/internal/instances"
	"github.com/sluice-actors/sluice/ibmexec/internal/payload"
	"github.com/sluice-actors/sluice/internal/wire"
	"github.com/sluice-actors/sluice/messages"
)

// Instance is a virtual server. Raw has every field that the API sent.
type Instance struct {
	ID            string          `json:"id"`
	CRN           string          `json:"crn"`
	Name          string          `json:"name"`
	Status        string          `json:"status"`
	StatusReasons []StatusReason  `json:"status_reasons"`
	CreatedAt     time.Time       `json:"created_at"`
	Raw           json.RawMessage `json:"-"`
}

// StatusReason says why an instance has its status.
type StatusReason struct {
	Code    string `json:"code"`
	Message string `json:"message"`
}

func decodeInstance(r *wire.Reply) (*Instance, error) {
	instance, raw, err := decodeResource[Instance](r)
	if err == nil {
		instance.Raw = raw
	}
	return instance, err
}

// CreateInstance creates an instance from any value that encodes to the API's
// JSON, as the prototypes of vpc-go-sdk do. Creates are never deduplicated.
//
// Give it a name. Then, if the answer is lost, the instance is looked up and
// returned, or created again if it stays absent. An error that matches
// messages.ErrOutcomeUnknown means that the instance may exist; after any other,
// this call made none.
func (c *Client) CreateInstance(ctx context.Context, prototype any) *messages.Future[*Instance] {
	body, err := marshalObject("prototype", prototype)
	if err != nil {
		return failed[*Instance](err)
	}
	req, err := c.vpcRequest(http.MethodPost, "/instances", nil, nil, body)
	if err != nil {
		return failed[*Instance](err)
	}
	return typedWrite(ctx, c.creates.Submit(ctx, req), func(r *wire.Reply) (*Instance, error) {
		instance, err := decodeInstance(r)
		// Of the redirects, only See Other can follow a POST that was carried out.
		if err != nil && (!payload.IsRedirect(r) || r.Head.StatusCode == http.StatusSeeOther) {
			err = wire.Unknown(err)
		}
		return instance, err
	})
}

func (c *Client) orphanedInstance(r *wire.Reply) {
	if instance, err := decodeInstance(r); err == nil && c.cfg.OnOrphan != nil {
		c.cfg.OnOrphan(instance)
	}
}

// GetInstance returns an instance. Concurrent gets become one paged list when
// that takes fewer calls. One that the list lacks is then asked for by itself, so
// only the API's own 404 says that it is gone. See also Config.InstancesFreshFor.
func (c *Client) GetInstance(ctx context.Context, id string) *messages.Future[*Instance] {
	return c.getInstance(ctx, id, c.fresh.instances)
}

// getInstance asks the API if memory is nil.
func (c *Client) getInstance(ctx context.Context, id string, memory *instances.Memory) *messages.Future[*Instance] {
	req, err := c.vpcRequest(http.MethodGet, "/instances/{instance}", ids{"instance": id}, nil, nil)
	if err != nil {
		return failed[*Instance](err)
	}
	r := c.routeOf(req)
	if memory != nil && ctx != nil {
		return typedRead(ctx, memory.Submit(ctx, req, r), decodeInstance)
	}
	return typedRead(ctx, c.gets.Submit(ctx, req, r.List, id), decodeInstance)
}

// DeleteInstance deletes an instance. If it has to be repeated and then finds
// the instance gone or going, it has succeeded. If the instance was gone before,
// the error is one that [IsNotFound] accepts.
func (c *Client) DeleteInstance(ctx context.Context, id string) *messages.Future[struct{}] {
	req, err := c.vpcRequest(http.MethodDelete, "/instances/{instance}", ids{"instance": id}, nil, nil)
	if err == nil && ctx == nil {
		err = errNilContext
	}
	if err != nil {
		return failed[struct{}](err)
	}
	return typedWrite(ctx, deletes.Submit(ctx, c.wire, req), decodeNothing)
}

// InstanceFilter narrows a list. A field that is "" does not.
type InstanceFilter struct {
	Name, ResourceGroupID, VPCID string
}

var errPageLoop = errors.New("ibmexec: the pages of the list lead back to one already read")

// ListInstances yields every instance that passes the filter, reading each page
// as the loop reaches it. An error ends the sequence.
func (c *Client) ListInstances(ctx context.Context, filter InstanceFilter) iter.Seq2[*Instance, error] {
	return func(yield func(*Instance, error) bool) {
		query := url.Values{}
		for key, value := range map[string]string{"name": filter.Name, "resource_group.id": filter.ResourceGroupID, "vpc.id": filter.VPCID} {
			if value != "" {
				query.Set(key, value)
			}
		}
		for seen := map[string]bool{}; ; {
			page, next, err := c.listPage(ctx, query)
			for _, instance := range page {
				if !yield(instance, nil) {
					return
				}
			}
			if seen[next] {
				err = errPageLoop
			}
			if err != nil {
				yield(nil, err)
			}
			if err != nil || next == "" {
				return
			}
			seen[next] = true
			query.Set("start", next)
		}
	}
}

// listPage returns one page, and the token of the next or "".
func (c *Client) listPage(ctx context.Context, query url.Values) (found []*Instance, next string, err error) {
	if ctx == nil {
		return nil, "", errNilContext
	}
	req, err := c.vpcRequest(http.MethodGet, "/instances", nil, query, nil)
	if err != nil {
		return nil, "", err
	}
	r, err := c.readList(ctx, req)
	if err != nil {
		return nil, "", typedError(err)
	}
	page, err := payload.DecodePage(r)
	if err != nil {
		return nil, "", newError(r, err)
	}
	for _, raw := range page.Instances {
		instance, err := decodeInstance(r.Restated(http.StatusOK, raw))
		if err != nil {
			return found, "", err
		}
		found = append(found, instance)
	}
	return found, page.Next, nil
}

func (c *Client) readList(ctx context.Context, req *wire.Request) (*wire.Reply, error) {
	send := func(ctx context.Context, req *wire.Request) (*wire.Reply, error) {
		return c.wire.Submit(ctx, req).Await(ctx)
	}
	if c.fresh.instances == nil {
		return send(ctx, req)
	}
	return c.fresh.instances.List(ctx, req, send)
}
