package instances

import (
	"net/http"
	"net/url"
	"strconv"

	"github.com/sluice-actors/sluice/ibmexec/internal/payload"
	"github.com/sluice-actors/sluice/internal/wire"
)

// askedLimit is a guess: IBM does not document the largest page.
const askedLimit = 100

// fleet is what the latest lists said of the number of instances.
type fleet struct {
	total, pageSize int  // 0 until a page has been read
	defaultLimit    bool // askedLimit was refused
}

// pagesAfter estimates the pages that follow that many instances.
func (f *fleet) pagesAfter(seen int) int {
	if f.pageSize == 0 {
		return 1
	}
	return max(1, (f.total-seen-1)/f.pageSize+1)
}

// observe notes a page that ended with the seen-th instance.
func (f *fleet) observe(p payload.Page, seen int) {
	f.total = max(p.Total, seen)
	if p.Next != "" || len(p.Instances) > f.pageSize || f.pageSize == 0 {
		f.pageSize = max(1, len(p.Instances))
	}
}

// pageRequest returns the request for the page with that token, on the terms of get.
func (f *fleet) pageRequest(get *wire.Request, listPath, start string) *wire.Request {
	query := url.Values{}
	if !f.defaultLimit {
		query.Set("limit", strconv.Itoa(askedLimit))
	}
	if start != "" {
		query.Set("start", start)
	}
	return get.Sibling(http.MethodGet, listPath, query, nil)
}

// limitRefused reports whether err may only mean that page asked for too many
// instances. Later pages then leave their size to the API.
func (f *fleet) limitRefused(page *wire.Request, err error) bool {
	refusal := wire.Refused(err)
	if refusal == nil || refusal.Status() != http.StatusBadRequest || !page.URL.Query().Has("limit") {
		return false
	}
	f.defaultLimit = true
	return true
}
