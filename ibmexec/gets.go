package ibmexec

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"sync"
	"time"

	"github.com/sluice-actors/sluice/internal/attempt"
	"github.com/sluice-actors/sluice/messages"
)

// instanceGet is one typed get. The API cannot list by id, so a batch of them
// pages through all instances, for as long as that looks cheaper than a call for
// each that is left.
type instanceGet struct {
	id  string
	req *request
	// The handler's, and the same for all that are in one batch.
	scan  *scan
	alone bool
}

// scan is a list under way.
type scan struct {
	next      string // the token of its next page
	seen      int    // instances
	callsLeft int    // after which single gets would have been no dearer
}

func (c *Client) getInstances(ctx context.Context, _ struct{}, gets []*instanceGet) ([]messages.Result[*reply], error) {
	wanted := map[string]bool{}
	for _, g := range gets {
		wanted[g.id] = true
	}
	s := gets[0].scan
	if s == nil {
		s = &scan{callsLeft: len(wanted) - 1}
	}
	if gets[0].alone || s.callsLeft == 0 || c.fleet.pagesAfter(s.seen) >= len(wanted) {
		return c.getFirst(ctx, gets), nil
	}

	query := c.fleet.query(s.next)
	r, err := c.send(ctx, gets[0].req.sibling(http.MethodGet, c.vpc.EscapedPath()+"/instances", query, nil))
	if refusal := refused(err); refusal != nil {
		// The limit may be above the API's, or listing may be forbidden.
		retry := refusal.StatusCode == http.StatusBadRequest && query.Has("limit")
		if retry {
			c.fleet.useDefaultLimit()
		}
		return afterPage(gets, nil, s, retry), nil
	} else if err != nil {
		return nil, repeatable(err)
	}

	page, next, err := decodePage(r)
	found := map[string]*reply{}
	for _, raw := range page.Instances {
		var instance reference
		if json.Unmarshal(raw, &instance) == nil && wanted[instance.ID] {
			found[instance.ID] = r.restated(http.StatusOK, raw)
		}
	}
	s = &scan{next: next, seen: s.seen + len(page.Instances), callsLeft: s.callsLeft - 1}
	if err == nil {
		c.fleet.observe(max(page.TotalCount, s.seen), len(page.Instances), next != "")
	}
	return afterPage(gets, found, s, next != ""), nil
}

// afterPage answers the gets that were found. The others go on with s if there
// is more to list, and otherwise each by itself.
func afterPage(gets []*instanceGet, found map[string]*reply, s *scan, more bool) []messages.Result[*reply] {
	results := make([]messages.Result[*reply], len(gets))
	nextPage := &attempt.Report{Again: true, Group: "list"}
	for i, g := range gets {
		switch {
		case found[g.id] != nil:
			results[i].Value = found[g.id]
		case more:
			g.scan, results[i].Err = s, nextPage
		default:
			results[i].Err = g.part()
		}
	}
	return results
}

// getFirst gets the first instance by its id, and parts the others from it.
func (c *Client) getFirst(ctx context.Context, gets []*instanceGet) []messages.Result[*reply] {
	r, err := c.send(ctx, gets[0].req)
	results := make([]messages.Result[*reply], len(gets))
	for i, g := range gets {
		if g.id == gets[0].id {
			results[i] = messages.Result[*reply]{Value: r, Err: repeatable(err)}
		} else {
			results[i].Err = g.part()
		}
	}
	return results
}

// part sends g on in a batch of only the gets for its id.
func (g *instanceGet) part() error {
	g.alone = true
	return &attempt.Report{Again: true, Group: "id " + g.id}
}

const (
	// askedLimit is a guess: IBM does not document the largest page.
	askedLimit   = 100
	estimateLife = 5 * time.Minute
)

// fleetEstimate is what the latest lists said of the number of instances.
type fleetEstimate struct {
	mu           sync.Mutex
	total        int
	pageSize     int
	at           time.Time
	defaultLimit bool // askedLimit was refused
}

// pagesAfter estimates the pages that follow that many instances.
func (f *fleetEstimate) pagesAfter(seen int) int {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.at) > estimateLife {
		return 2 // so that three gets are worth one page to find out
	}
	return max(1, (f.total-seen+f.pageSize-1)/f.pageSize)
}

func (f *fleetEstimate) observe(total, onPage int, full bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.total, f.at = total, time.Now()
	if full || onPage > f.pageSize || f.pageSize == 0 {
		f.pageSize = max(1, onPage)
	}
}

func (f *fleetEstimate) useDefaultLimit() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.defaultLimit = true
}

func (f *fleetEstimate) query(start string) url.Values {
	f.mu.Lock()
	defer f.mu.Unlock()
	query := url.Values{}
	if !f.defaultLimit {
		query.Set("limit", strconv.Itoa(askedLimit))
	}
	if start != "" {
		query.Set("start", start)
	}
	return query
}
