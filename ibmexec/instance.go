package ibmexec

import (
	"context"
	"encoding/json"
	"errors"
	"iter"
	"net/http"
	"net/url"
	"time"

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

func decodeInstance(r *reply) (*Instance, error) {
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
	return typed(ctx, c.creates.Submit(ctx, newCreation(ctx, req)), func(r *reply) (*Instance, error) {
		instance, err := decodeInstance(r)
		if err != nil {
			err = unknown(err)
		}
		return instance, err
	})
}

// GetInstance returns an instance. Concurrent gets become one paged list when
// that takes fewer calls. One that the list lacks is then asked for by itself, so
// only the API's own 404 says that it is gone.
func (c *Client) GetInstance(ctx context.Context, id string) *messages.Future[*Instance] {
	req, err := c.vpcRequest(http.MethodGet, "/instances/{instance}", ids{"instance": id}, nil, nil)
	if err != nil {
		return failed[*Instance](err)
	}
	return typed(ctx, c.gets.Submit(ctx, &instanceGet{id: id, req: req}), decodeInstance)
}

// DeleteInstance deletes an instance. If it has to be repeated and then finds
// the instance gone, it has succeeded. If the instance was gone before, the
// error is one that [IsNotFound] accepts.
func (c *Client) DeleteInstance(ctx context.Context, id string) *messages.Future[struct{}] {
	req, err := c.vpcRequest(http.MethodDelete, "/instances/{instance}", ids{"instance": id}, nil, nil)
	if err != nil {
		return failed[struct{}](err)
	}
	return typed(ctx, c.others.Submit(ctx, &plainCall{request: req}), decodeNothing)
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
			instances, next, err := c.listPage(ctx, query)
			for _, instance := range instances {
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
func (c *Client) listPage(ctx context.Context, query url.Values) (instances []*Instance, next string, err error) {
	if ctx == nil {
		return nil, "", errNilContext
	}
	req, err := c.vpcRequest(http.MethodGet, "/instances", nil, query, nil)
	if err != nil {
		return nil, "", err
	}
	r, err := c.reads.Do(c.asRead(ctx, req))
	if err != nil {
		return nil, "", err
	}
	page, next, err := decodePage(r)
	if err != nil {
		return nil, "", err
	}
	for _, raw := range page.Instances {
		instance, err := decodeInstance(r.restated(http.StatusOK, raw))
		if err != nil {
			return instances, "", err
		}
		instances = append(instances, instance)
	}
	return instances, next, nil
}

type instancePage struct {
	Instances  []json.RawMessage `json:"instances"`
	TotalCount int               `json:"total_count"`
	Next       *reference        `json:"next"`
}

// decodePage also returns the token of the next page, or "". Only the token is
// taken from the link, which might name another host.
func decodePage(r *reply) (page instancePage, next string, err error) {
	if page, err = decode[instancePage](r); err != nil {
		return page, "", err
	}
	if page.Instances == nil {
		return page, "", newError(r, nil)
	}
	if page.Next == nil {
		return page, "", nil
	}
	link, err := url.Parse(page.Next.Href)
	if err != nil || link.Query().Get("start") == "" {
		return page, "", newError(r, err)
	}
	return page, link.Query().Get("start"), nil
}
